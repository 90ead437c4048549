"""Pooling inside a trace, where the sizes of the groups are known only as the program runs.

`equations/pools.py` says what a pool is. Here the groups are put in the order of their sizes, and
summed a *window* of neighbours at a time. Each pool begins a new window.
"""

import dataclasses
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap

from jaxsmooth._backend.arrays import count_at_most, namespace
from jaxsmooth._backend.loops import any_in_batch
from jaxsmooth._backend.tree import pytree
from jaxsmooth._backend.types import Array
from jaxsmooth._model.design import Rows
from jaxsmooth._solve.equations.reduce import Forms
from jaxsmooth._solve.equations.system import DiagonalBlock

_MANY = 2048  # fewer groups do not repay the longer program
_WIDEST = 128  # dense columns
_POOLS = 256  # a trace leaves space for so many
_WINDOW = 64  # groups


@pytree
class _TracedOuter:
    """A diagonal block's `outer`, as an operator that uses the pools if they are `few`."""

    rest: Annotated[Array, "groups dense+1"]
    few: Array
    first: Annotated[Array, "pools"]
    sums: Annotated[Array, "pools _"]

    def __rmatmul__(self, weights: Annotated[Array, "_ groups"]) -> Array:
        @sequential_vmap
        def by_groups(weights: Array, rest: Array) -> Array:
            return jnp.stack([((rest.T * row) @ rest).ravel() for row in weights])

        return jax.lax.cond(
            self.few,
            lambda: weights[:, self.first] @ self.sums,
            lambda: by_groups(weights, self.rest),
        )

    def __matmul__(self, changes: Annotated[Array, "_ _"]) -> Annotated[Array, "groups _"]:
        groups, size = self.rest.shape

        @sequential_vmap
        def by_groups(changes: Array, rest: Array) -> Array:
            forms = changes.T.reshape(-1, size, size)
            return jnp.stack([(rest @ form * rest).sum(1) for form in forms], axis=1)

        return jax.lax.cond(
            self.few,
            lambda: jax.ops.segment_sum(self.sums @ changes, self.first, groups),
            lambda: by_groups(changes, self.rest),
        )


class _Sorted(NamedTuple):
    """The groups in the order of their sizes."""

    rest: Annotated[Array, "groups dense+1"]  # in their first order
    order: Annotated[jax.Array, "groups"]
    pools: Annotated[jax.Array, "groups"]

    def window(self, first: Array) -> tuple[jax.Array, jax.Array]:
        """How many groups the window from this place holds, and the sum of their outer products."""
        places = first + jnp.arange(_WINDOW)
        is_inside = self.pools.take(places, mode="fill", fill_value=-1) == self.pools[first]
        rows = jnp.where(is_inside[:, None], self.rest[self.order.take(places, mode="clip")], 0.0)
        return is_inside.sum(), (rows.T @ rows).ravel()


class _Pooled(NamedTuple):
    first: Annotated[jax.Array, "pools"]  # a group that stands for each
    sums: Annotated[jax.Array, "pools _"]


def _window_by_window(groups: _Sorted, few: Array) -> _Pooled:
    """For a CPU. An accelerator would wait for the host at each turn."""

    def add_window(state: tuple[jax.Array, _Pooled]) -> tuple[jax.Array, _Pooled]:
        done, (first, sums) = state
        pool = groups.pools[done]
        count, outer = groups.window(done)
        first = first.at[pool].set(groups.order[done])
        return done + count, _Pooled(first, sums.at[pool].add(outer))

    empty = _Pooled(jnp.zeros(_POOLS, int), jnp.zeros((_POOLS, groups.rest.shape[1] ** 2)))
    count = len(groups.order) * few
    start = jnp.zeros((), int), empty
    return jax.lax.while_loop(lambda state: state[0] < count, add_window, start)[1]


def _all_windows_at_once(groups: _Sorted, few: Array) -> _Pooled:
    """There is space for each pool to end in a short window. The spare ones hold no group."""
    count = len(groups.order)
    starts = count_at_most(groups.pools, jnp.arange(_POOLS) - 1)
    begins_window = (jnp.arange(count) - starts[groups.pools]) % _WINDOW == 0
    firsts = count_at_most(begins_window.cumsum(), jnp.arange(count // _WINDOW + _POOLS))
    _, outers = jax.vmap(groups.window)(firsts)
    return _Pooled(groups.order[starts], jax.ops.segment_sum(outers, groups.pools[firsts], _POOLS))


def _pooled_when_run(block: DiagonalBlock) -> DiagonalBlock:
    """A block of intercepts, whose groups of equal size are pooled if the sizes are few."""
    assert block.rest is not None
    sizes = block.gram[:, 0, 0]  # counts of rows, which no order of summing can blur
    order = jnp.argsort(sizes)
    ordered = sizes[order]
    pools = jnp.pad((ordered[1:] != ordered[:-1]).cumsum(), (1, 0))
    few = ~any_in_batch(pools[-1] >= _POOLS)
    groups = _Sorted(block.rest[:, 0], order, pools)
    pooled = jax.lax.platform_dependent(
        groups, few, cpu=_window_by_window, default=_all_windows_at_once
    )
    return block._replace(outer=_TracedOuter(groups.rest, few, *pooled))  # type: ignore[arg-type]


def with_traced_pools(forms: Forms, rows: Rows | None) -> Forms:
    """The forms for a traced search, pooled if they have many intercepts and no weights."""
    system = forms.whole
    plain = forms.reduced is None and rows is not None and rows.weights is None
    if not plain or len(system.diagonal_blocks) != 1 or namespace(system) is not jnp:
        return forms
    (block,) = system.diagonal_blocks
    assert block.rest is not None
    groups, width, size = block.rest.shape
    if width > 1 or len(block.places) > 1 or groups < _MANY or size > _WIDEST:
        return forms
    return Forms(system, dataclasses.replace(system, diagonal_blocks=(_pooled_when_run(block),)))
