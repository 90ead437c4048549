"""Tracing a function in the engine's types, so that what it closes over becomes data."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxsmooth._core.arrays import namespace
from jaxsmooth._core.tree import is_key
from jaxsmooth._core.types import Array, Tree

_NO_MESH = jax.sharding.AbstractMesh((), ())


@contextlib.contextmanager
def engine_types() -> Iterator[None]:
    """The settings under which the engine is traced: x64 on, and no mesh."""
    with jax.enable_x64(True), jax.sharding.use_abstract_mesh(_NO_MESH):
        yield


def wide_dtype(dtype: Any) -> np.dtype:
    """What the engine holds such an array in: 64 bits, if it is a float or a signed integer."""
    if dtype.kind in "buc":
        return dtype
    return np.dtype(np.int64 if dtype.kind == "i" else np.float64)


def wide_kinds(tree: Tree) -> Tree:
    """The shapes and dtypes that the leaves will have in the engine."""

    def kind(leaf: Tree) -> jax.ShapeDtypeStruct:
        leaf = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        return jax.ShapeDtypeStruct(leaf.shape, wide_dtype(leaf.dtype))

    return jax.tree.map(kind, tree)


def varying_axes(kind: Any) -> frozenset[str]:
    """The axes of a `shard_map` along which JAX knows an array of this type to vary."""
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def _traced(function: Callable[..., Tree], examples: Sequence[Tree]) -> tuple[Any, Tree]:
    def trace() -> tuple[Any, Tree]:
        # A fresh function, since JAX would answer for a known one from its cache.
        return jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*examples)

    if jax.sharding.get_abstract_mesh().manual_axes:
        with jax.enable_x64(True):
            constants = trace()[0].consts
        if any(varying_axes(jax.typeof(constant)) for constant in constants):
            raise ValueError(
                "A function of yours closes over an array that differs between the shards of a "
                "shard_map. That needs shard_map(..., check_vma=False)."
            )
    with engine_types():
        return trace()


def _real(constant: Array) -> Array:
    """A key as its bits and a complex array as its two parts, which the engine can carry."""
    if is_key(constant):
        return jax.random.key_data(constant)
    if constant.dtype.kind == "c":
        return namespace(constant).stack([constant.real, constant.imag])
    return constant


def _restored(constant: Any, dtype: Any, generator: Any) -> Array:
    if generator is not None:
        return jax.random.wrap_key_data(constant, impl=generator)
    if dtype.kind == "c":
        constant = jax.lax.complex(constant[0], constant[1])
    return constant if constant.dtype == dtype else constant.astype(dtype)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Hoisted:
    """A trace, as a function of its constants and then of its arguments.

    It does not hold the constants, which would keep a tracer alive for as long as it is cached.
    """

    jaxpr: Any
    kinds: tuple[tuple[Any, Any], ...]  # each constant's dtype, and if it is a key its generator
    structure: Any  # of the results

    def __call__(self, constants: Sequence[Array], *arguments: Tree) -> Tree:
        pairs = zip(constants, self.kinds, strict=True)
        restored = [_restored(constant, *kind) for constant, kind in pairs]
        results = jax.core.eval_jaxpr(self.jaxpr, restored, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.structure, results)


def hoist(function: Callable[..., Tree], *examples: Tree) -> tuple[Hoisted, list[Array]]:
    """The function, and whatever it closes over, which it then takes in any width.

    Custom derivative and batching rules see only their arguments, and so does a seal.
    """
    closed, shapes = _traced(function, examples)
    kinds = tuple((c.dtype, jax.random.key_impl(c) if is_key(c) else None) for c in closed.consts)
    return Hoisted(closed.jaxpr, kinds, jax.tree.structure(shapes)), [*map(_real, closed.consts)]
