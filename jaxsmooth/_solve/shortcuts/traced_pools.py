"""Pooling groups of equal size in a trace, where their sizes are known only as it runs."""

import dataclasses
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.tree import pytree
from jaxsmooth._backend.types import Array
from jaxsmooth._model.design import Rows
from jaxsmooth._solve.equations.reduce import Forms

_POOLS = 256  # room for so many sizes
_MANY = 2048  # fewer groups do not repay the longer program
_WIDEST = 128  # dense columns
_WINDOW = 64  # groups that are added to their pool at a time


@pytree
class _Outer:
    """A tier's `outer` as an operator. If the sizes are `few`, one group stands for each pool."""

    rest: Annotated[Array, "groups dense+1"]
    few: Array
    first: Annotated[Array, "pools"]
    pooled: Annotated[Array, "pools _"]

    def __rmatmul__(self, weights: Annotated[Array, "_ groups"]) -> Array:
        @sequential_vmap
        def by_groups(weights: Array, rest: Array) -> Array:
            return jnp.stack([((rest.T * own) @ rest).ravel() for own in weights])

        return jax.lax.cond(
            self.few,
            lambda: weights[:, self.first] @ self.pooled,
            lambda: by_groups(weights, self.rest),
        )

    def __matmul__(self, changes: Annotated[Array, "_ _"]) -> Annotated[Array, "groups _"]:
        groups, size = self.rest.shape

        @sequential_vmap
        def by_groups(changes: Array, rest: Array) -> Array:
            forms = changes.T.reshape(-1, size, size)
            return jnp.stack([(rest @ own * rest).sum(1) for own in forms], axis=1)

        return jax.lax.cond(
            self.few,
            lambda: jax.ops.segment_sum(self.pooled @ changes, self.first, groups),
            lambda: by_groups(changes, self.rest),
        )


class _Filling(NamedTuple):
    done: Array | int  # groups, in the order of their sizes
    first: Annotated[jax.Array, "pools"]
    pooled: Annotated[jax.Array, "pools _"]


def _outer_of(sizes: Annotated[Array, "groups"], rest: Array) -> _Outer:
    order = jnp.argsort(sizes)
    ordered = sizes[order]
    pools = jnp.pad((ordered[1:] != ordered[:-1]).cumsum(), (1, 0))
    few = pools[-1] < _POOLS

    def add_window(state: _Filling) -> _Filling:
        places, pool = state.done + jnp.arange(_WINDOW), pools[state.done]
        inside = pools.take(places, mode="fill", fill_value=-1) == pool
        rows = jnp.where(inside[:, None], rest[order.take(places, mode="clip")], 0.0)
        pooled = state.pooled.at[pool].add((rows.T @ rows).ravel())
        first = state.first.at[pool].set(order[state.done])
        return _Filling(state.done + inside.sum(), first, pooled)

    empty = _Filling(0, jnp.zeros(_POOLS, int), jnp.zeros((_POOLS, rest.shape[1] ** 2)))
    full = jax.lax.while_loop(lambda state: few & (state.done < len(sizes)), add_window, empty)
    return _Outer(rest, few, full.first, full.pooled)


def with_traced_pools(forms: Forms, rows: Rows | None) -> Forms:
    """The forms for a traced search, pooled if they have many intercepts and no weights."""
    system = forms.whole
    plain = forms.reduced is None and rows is not None and rows.weights is None
    if not plain or len(system.diagonal_blocks) != 1 or namespace(system) is not jnp:
        return forms
    (diagonal_block,) = system.diagonal_blocks
    assert diagonal_block.rest is not None
    groups, width, size = diagonal_block.rest.shape
    if width > 1 or len(diagonal_block.places) > 1 or groups < _MANY or size > _WIDEST:
        return forms
    outer = _outer_of(diagonal_block.gram[:, 0, 0], diagonal_block.rest[:, 0])
    diagonal_blocks = (diagonal_block._replace(outer=outer),)  # type: ignore[arg-type]
    return Forms(system, dataclasses.replace(system, diagonal_blocks=diagonal_blocks))
