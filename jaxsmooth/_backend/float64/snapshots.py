"""A user's function as it computes at one moment.

The same function may compute something else at the next call: it may read a global, an attribute,
or an array that is changed in place. So every call traces it again. The arrays that it reads become
data, and traces and compiled programs are reused only for a snapshot with an equal fingerprint.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxsmooth._backend.checks import as_array, is_readable
from jaxsmooth._backend.float64.closure_conversion import Converted, closure_convert
from jaxsmooth._backend.float64.copies import with_copied_arrays
from jaxsmooth._backend.float64.fingerprints import fingerprint
from jaxsmooth._backend.host.views import OnViews
from jaxsmooth._backend.tree import is_traced
from jaxsmooth._backend.types import Array, Tree


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """A function of the constants, and then of the user's arguments."""

    key: Hashable = dataclasses.field(repr=False)
    converted: Converted = dataclasses.field(compare=False, repr=False)
    source: tuple[Any, ...] = dataclasses.field(default=(), compare=False, repr=False)

    def __call__(self, constants: Sequence[Array], *arguments: Tree) -> Tree:
        return self.converted(constants, *arguments)

    def __deepcopy__(self, memo: object) -> "Snapshot":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A trace cannot be pickled, so it is made again from the function and its examples."""
        if not self.source:
            raise TypeError("A solution that holds this function of yours cannot be pickled.")
        return _unpickled, self.source


def _unpickled(function: Callable[..., Tree], *examples: Tree) -> Callable[..., Tree]:
    return as_data(function, *examples).func


def _on_host(constant: Array) -> Array:
    """A copy in NumPy, so that a plain call stays one. What is traced or sharded is left."""
    if not is_readable(constant):
        return constant
    if isinstance(constant, jax.Array) and not constant.is_fully_replicated:
        return constant
    return np.array(as_array(constant))


def _snapshot(
    converted: Converted, constants: list[Array], source: tuple[Any, ...] = ()
) -> Partial:
    key = fingerprint(converted.jaxpr, converted=True), converted.kinds, converted.structure
    copy = dataclasses.replace(converted, jaxpr=with_copied_arrays(converted.jaxpr))
    return Partial(Snapshot(key, copy, source), [*map(_on_host, constants)])


def snapshot(function: Callable[..., Tree], *examples: Tree) -> Partial:
    """The function as a pytree, for arguments like these. Its leaves are the arrays it reads."""
    return _snapshot(*closure_convert(function, *examples))


def as_data(function: Callable[..., Tree], *examples: Tree) -> Partial:
    """The snapshot of a kernel function or a Sigma, or the function if JAX cannot trace it."""
    try:
        converted, constants = closure_convert(OnViews(function), *examples)
    except Exception:  # it may be written for NumPy; if that will not do, the engine reports it
        if jax.sharding.get_abstract_mesh().manual_axes:
            raise
        return Partial(OnViews(function))
    # A function that closes over a tracer would keep it alive.
    source = () if is_traced(constants) else (function, *examples)
    return _snapshot(converted, constants, source)
