"""A trace that shares no NumPy array with the user, who may change such an array in place.

Closure conversion takes most arrays out of a trace. It leaves those of an inner `jit`, and those
that have no axes, so they are copied here.
"""

import functools
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

from jaxsmooth._backend.float64.fingerprints import array_key


def _can_change(value: Any) -> bool:
    """Python's numbers cannot, which JAX types weakly, and neither can JAX's own arrays."""
    return not isinstance(value, jax.Array) and not jax.typeof(value).weak_type


def _is_changeable_literal(atom: Any) -> bool:
    return hasattr(atom, "val") and hasattr(atom.val, "shape") and _can_change(atom.val)


def _changeable(setting: Any) -> Iterator[Any]:
    """The arrays in a setting of an equation. Some settings are traces, or tuples of those."""
    if isinstance(setting, tuple):
        for item in setting:
            yield from _changeable(item)
    elif hasattr(setting, "eqns"):
        yield from filter(_can_change, getattr(setting, "consts", ()))
        for equation in setting.eqns:
            yield from (atom.val for atom in equation.invars if _is_changeable_literal(atom))
            yield from _changeable(tuple(equation.params.values()))


def _copied_setting(setting: Any) -> Any:
    contents = tuple(map(array_key, _changeable(setting)))
    return _copy_of(setting, contents) if contents else setting


@functools.lru_cache(64)
def _copy_of(setting: Any, contents: Hashable) -> Any:
    """The same copy serves while the contents last, so that JAX compiles it only once."""
    if isinstance(setting, tuple):
        items = map(_copied_setting, setting)
        return tuple(items) if type(setting) is tuple else type(setting)(*items)
    if not hasattr(setting, "consts"):
        return with_copied_arrays(setting)
    constants = [np.array(value) if _can_change(value) else value for value in setting.consts]
    return setting.replace(jaxpr=with_copied_arrays(setting.jaxpr), consts=constants)


def _copied_operand(atom: Any) -> Any:
    return type(atom)(np.array(atom.val), atom.aval) if _is_changeable_literal(atom) else atom


def _copied_equation(equation: Any) -> Any:
    params = {name: _copied_setting(setting) for name, setting in equation.params.items()}
    return equation.replace(invars=[*map(_copied_operand, equation.invars)], params=params)


def with_copied_arrays(jaxpr: Any) -> Any:
    return jaxpr.replace(eqns=[*map(_copied_equation, jaxpr.eqns)])
