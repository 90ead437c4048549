"""What a mesh adds to the types of arrays: explicit shardings, and axes along which they vary.

The engine's code says nothing of either. A `Program` sees neither, XLA shares out its work as it
would on a mesh with automatic axes, and its results are given their types here.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax.sharding import AxisType, PartitionSpec

from jaxsmooth._backend.float64.closure_conversion import varying_axes
from jaxsmooth._backend.types import Array, Tree


def _types(arrays: Tree) -> list[Any]:
    return [jax.typeof(leaf) for leaf in jax.tree.leaves(arrays) if isinstance(leaf, jax.Array)]


def typed_by_mesh(arrays: Tree) -> bool:
    """Whether a mesh has explicit axes, or an array varies between the shards of a `shard_map`."""
    kinds = _types(arrays)
    meshes = {jax.sharding.get_abstract_mesh(), *(kind.sharding.mesh for kind in kinds)}
    explicit = any(AxisType.Explicit in mesh.axis_types for mesh in meshes if not mesh.empty)
    return explicit or any(map(varying_axes, kinds))


def varying_alike(arrays: Sequence[Array]) -> list[Array]:
    """The arrays, each marked as varying along every axis of a `shard_map` that any varies along.

    The derivative in an array that the shards share is then the sum of theirs.
    """
    axes = frozenset[str]().union(*map(varying_axes, _types(arrays)))

    def cast(array: Array) -> Array:
        lacking = tuple(axes - varying_axes(jax.typeof(array))) if axes else ()
        return jax.lax.pcast(array, lacking, to="varying") if lacking else array

    return [*map(cast, arrays)]


def _retyped(like: Any, shape: tuple[int, ...], dtype: Any, *spec: object) -> Any:
    sharding = like.sharding.update(spec=PartitionSpec(*spec, *[None] * (len(shape) - len(spec))))
    return like.update(shape=shape, dtype=dtype, sharding=sharding, weak_type=False)


def result_types(results: Sequence[Any], arguments: Sequence[Array]) -> tuple[Any, ...]:
    """A result with as many rows as a sharded argument is sharded alike; any other is whole."""
    kinds = _types(arguments) or [jax.typeof(0)]
    like = max(kinds, key=lambda kind: (len(varying_axes(kind)), not kind.sharding.mesh.empty))
    sharded = [kind for kind in kinds if any(kind.sharding.spec[:1])]
    spec_by_rows = {kind.shape[:1]: kind.sharding.spec[:1] for kind in sharded}
    return tuple(
        _retyped(like, result.shape, result.dtype, *spec_by_rows.get(result.shape[:1], ()))
        for result in results
    )


def batch_type(member: Any, batch: Array) -> Any:
    """The type of a stack of members that is as long as `batch`, and sharded as it is."""
    like = jax.typeof(batch)
    shape = (len(batch), *member.shape)
    spec = (like.sharding.spec[0], *member.sharding.spec)
    if like.sharding.mesh.empty:
        like = member
    return _retyped(like, shape, member.dtype, *spec)
