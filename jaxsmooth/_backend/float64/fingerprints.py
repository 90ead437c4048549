"""Telling whether two traces compute the same, so that what was made of one may serve the other.

The printed form of a trace will not do. It leaves out the arrays that an inner `jit` closes over,
and whatever a custom derivative reads.
"""

import functools
import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth._backend.checks import as_array, is_readable
from jaxsmooth._backend.float64.closure_conversion import engine_types
from jaxsmooth._backend.tree import filled_in, is_key

_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call", "call_hi_primitive")
_HIGHEST_ORDER = 6  # of derivative: a Hessian of a Laplace criterion takes the fifth


def array_key(array: Any) -> Hashable:
    """A key for the values that an array holds at this moment."""
    if not is_readable(array):
        return object()  # which equals no other
    if is_key(array):
        with jax.ensure_compile_time_eval():
            return array.dtype, array_key(jax.random.key_data(array))
    values = np.asarray(as_array(array))
    return values.dtype, values.shape, hashlib.sha256(values.tobytes()).digest()


def _pulled_back(jaxpr: Any, equation: Any) -> Any:
    """The trace of one equation's derivative, in which its custom rule is spelt out."""
    variables = [*dict.fromkeys(atom for atom in equation.invars if not hasattr(atom, "val"))]
    arguments = equation.invars[equation.params.get("num_consts", 0) :]
    moving = [
        jnp.issubdtype(variable.aval.dtype, jnp.inexact)
        and any(variable is atom for atom in arguments)
        for variable in variables
    ]
    alone = jaxpr.replace(constvars=[], invars=variables, outvars=equation.outvars, eqns=[equation])

    def pull_back(*operands: Any) -> Any:
        def floats(*moved: Any) -> list[Any]:
            results = jax.core.eval_jaxpr(alone, [], *filled_in(moving, moved, operands))
            return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

        moved = [operand for operand, flag in zip(operands, moving, strict=True) if flag]
        results, backward = jax.vjp(floats, *moved)
        return results, backward(results)

    return jax.make_jaxpr(pull_back)(*[variable.aval for variable in variables])


class _Reader:
    """`enclosing` holds the functions whose custom derivatives are being read."""

    def __init__(self, enclosing: tuple[Hashable, ...] = ()) -> None:
        self._enclosing = enclosing
        self.steps = functools.lru_cache(64)(self._steps)  # JAX's own functions come many times

    def setting(self, value: Any) -> Hashable:
        if hasattr(value, "eqns"):
            constants = tuple(map(array_key, getattr(value, "consts", ())))
            return self.steps(getattr(value, "jaxpr", value)), constants
        if isinstance(value, tuple | list):
            return tuple(map(self.setting, value))
        if isinstance(value, float | np.generic | np.ndarray | jax.Array):
            return array_key(value)
        return value

    def _custom(self, jaxpr: Any, equation: Any) -> Hashable:
        """A function with a custom derivative. That often calls the function again."""
        body = equation.params.get("call_jaxpr")
        if body is None:
            spelt_out = functools.partial(equation.primitive.to_lojax, **equation.params)
            body = jax.make_jaxpr(spelt_out)(*[atom.aval for atom in equation.invars])
        function = self.setting(body)
        if function in self._enclosing or len(self._enclosing) == _HIGHEST_ORDER:
            return function
        try:
            derivative = _pulled_back(jaxpr, equation)
        except Exception:  # the fit may never need this derivative
            return object()
        return function, _Reader((*self._enclosing, function)).setting(derivative)

    def _steps(self, jaxpr: Any) -> Hashable:
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        origins = {variable: (0, place) for place, variable in enumerate(inputs)}

        def operand(atom: Any) -> Hashable:
            return (atom.aval, array_key(atom.val)) if hasattr(atom, "val") else origins[atom]

        steps: list[Hashable] = [tuple(variable.aval for variable in inputs)]
        for equation in jaxpr.eqns:
            if equation.primitive.name in _CUSTOM_DERIVATIVES:
                settings = self._custom(jaxpr, equation)
            else:
                settings = self.setting(sorted(equation.params.items()))
            for place, variable in enumerate(equation.outvars):
                origins[variable] = (len(steps), place)
            steps.append((equation.primitive, settings, *map(operand, equation.invars)))
        return *steps, tuple(map(operand, jaxpr.outvars))


def fingerprint(trace: Any, converted: bool = False) -> Hashable:
    """Equal for two traces only if their values and their derivatives agree.

    If it is closure `converted`, its constants are arguments, so what they hold is left out.
    """
    with engine_types():
        return _Reader().steps(trace) if converted else _Reader().setting(trace)
