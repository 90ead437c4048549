"""Singular values and vectors of a whole stack of matrices, by one-sided Jacobi rotations.

Hestenes (1958) turns pairs of columns until all are orthogonal. Their norms are then the singular
values. Disjoint pairs turn at once, and they meet in the order of a round-robin tournament.
"""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_ORTHOGONAL = 1e-14  # the cosine of two columns
_NIL = 1e-36  # a column with this share of the largest squared norm is only rounding error
_MOST_SWEEPS = 30  # it takes about four


class _Sweeps(NamedTuple):
    done: jax.Array | int
    turned: jax.Array  # whether the last of them turned any pair
    columns: Annotated[jax.Array, "stack columns _"]  # each is followed by its right vector


def _next_seats(count: int) -> np.ndarray:
    """Who moves to each seat. The first half faces the second, and all but the first move on."""
    half = count // 2
    circle = np.r_[1:half, count - 1 : half - 1 : -1]
    seats = np.arange(count)
    seats[circle] = np.roll(circle, 1)
    return seats


def _round(length: int, nil: jax.Array, state: _Sweeps) -> _Sweeps:
    """Each facing pair is made orthogonal in its first `length` entries."""
    left, right = jnp.split(state.columns, 2, axis=1)
    pairs = ((left, left), (right, right), (left, right))
    of_left, of_right, overlap = ((a * b)[..., :length].sum(-1, keepdims=True) for a, b in pairs)
    is_skew = abs(overlap) > _ORTHOGONAL * jnp.sqrt(of_left) * jnp.sqrt(of_right)
    turns = is_skew & (jnp.minimum(of_left, of_right) > nil)
    angle = jnp.where(turns, jnp.arctan(2 * overlap / (of_right - of_left)) / 2, 0.0)
    cos = jnp.cos(angle)
    sin = jnp.sin(angle)
    columns = jnp.concatenate([cos * left - sin * right, sin * left + cos * right], axis=1)
    seats = _next_seats(columns.shape[1])
    return state._replace(turned=state.turned | turns.any(), columns=columns[:, seats])


def svd_by_rotations(stack: Annotated[jax.Array, "stack rows _"]) -> tuple[jax.Array, jax.Array]:
    """The singular values, descending, and the right vectors as rows. No matrix may be wide."""
    _, length, count = stack.shape
    # The eigenvectors of the Gram matrix leave only the small values to be sorted out.
    vectors, squares = jax.lax.linalg.eigh(stack.swapaxes(1, 2) @ stack)
    nil = _NIL * squares[:, -1:, None]
    columns = jnp.concatenate([stack @ vectors, vectors], axis=1).swapaxes(1, 2)
    columns = jnp.pad(columns, [(0, 0), (0, count % 2), (0, 0)])  # a bye in each round

    def sweep(state: _Sweeps) -> _Sweeps:
        """After these rounds, each column is back in its seat."""
        state = _Sweeps(state.done + 1, jnp.zeros((), bool), state.columns)
        rounds = columns.shape[1] - 1
        return jax.lax.fori_loop(0, rounds, lambda _, state: _round(length, nil, state), state)

    def is_unfinished(state: _Sweeps) -> jax.Array:
        return state.turned & (state.done < _MOST_SWEEPS)

    last = jax.lax.while_loop(is_unfinished, sweep, _Sweeps(0, jnp.ones((), bool), columns))
    turned, directions = jnp.split(last.columns[:, :count], [length], axis=2)
    sizes = jnp.linalg.norm(turned, axis=2)
    descending = np.arange(len(stack))[:, None], jnp.argsort(-sizes)
    return sizes[descending], directions[descending]
