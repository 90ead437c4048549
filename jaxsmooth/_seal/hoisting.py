"""Tracing a user's function in the engine's types, so that what it closes over becomes data."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from jaxsmooth._core.tree import is_key, is_traced
from jaxsmooth._core.types import Array, Tree
from jaxsmooth._host.views import OnViews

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


class Hoisted(NamedTuple):
    pure: Callable[..., Tree]  # of the constants, and then the function's own arguments
    constants: list[Array]
    trace: object
    closes: bool  # over a tracer or a key, so that the function itself cannot be static


def varying_axes(kind: Any) -> frozenset[str]:
    """The axes of a `shard_map` along which JAX knows an array of this type to vary."""
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def _traced(function: Callable[..., Tree], examples: Sequence[Tree]) -> tuple[Any, Tree]:
    def trace() -> tuple[Any, Tree]:
        return jax.make_jaxpr(lambda *own: function(*own), return_shape=True)(*examples)

    if jax.sharding.get_abstract_mesh().manual_axes:
        with jax.enable_x64(True):
            constants = trace()[0].consts
        if any(varying_axes(jax.typeof(own)) for own in constants):
            raise ValueError(
                "A function of yours closes over an array that differs between the shards of a "
                "shard_map. That needs shard_map(..., check_vma=False)."
            )
    with engine_types():
        return trace()


def hoist(function: Callable[..., Tree], *examples: Tree) -> Hoisted:
    """The function, with whatever it closes over as arguments, of any width. Keys become bits.

    Custom derivative and batching rules see only their arguments, and so does a seal.
    """
    closed, shapes = _traced(function, examples)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)
    # Not the constants themselves, which would keep a tracer alive for as long as `pure` is cached.
    kinds = [(c.dtype, jax.random.key_impl(c) if is_key(c) else None) for c in closed.consts]

    def restored(constant: Any, dtype: Any, generator: Any) -> Array:
        if generator is not None:
            return jax.random.wrap_key_data(constant, impl=generator)
        return constant if constant.dtype == dtype else constant.astype(dtype)

    def pure(constants: list[Array], *arguments: Tree) -> Tree:
        constants = [restored(own, *kind) for own, kind in zip(constants, kinds, strict=True)]
        flat = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, flat)

    constants = [jax.random.key_data(own) if is_key(own) else own for own in closed.consts]
    return Hoisted(pure, constants, jaxpr, is_traced(constants) or any(map(is_key, closed.consts)))


def as_data(function: Callable[..., Tree], *examples: Tree) -> Partial:
    """A user's function as a pytree. Hoisted, it equals no other, so that is done only at need."""
    function = OnViews(function)
    try:
        pure, constants, _, closes = hoist(function, *examples)
    except Exception:  # it may be written for NumPy; if that will not do, the engine reports it
        if jax.sharding.get_abstract_mesh().manual_axes:
            raise
        return Partial(function)
    return Partial(pure, constants) if closes else Partial(function)
