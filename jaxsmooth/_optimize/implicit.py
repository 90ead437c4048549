"""How a minimum moves with the data, by the implicit function theorem.

At a minimum u of f(u, data) the gradient in u is zero, and it stays zero as the data move. So
`du = -inverse(H) (d gradient / d data) d data`, where H is the Hessian in u.
"""

from collections.abc import Callable
from typing import Annotated

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxsmooth._backend.linalg import eigh, inverse
from jaxsmooth._backend.types import Array, Tree

_FLAT = 1e-5  # a direction in which a deviance has less curvature than this is flat
_FLAT_SHARE = 1e-7  # the same for a function in unknown units, over its largest curvature


def _second_derivatives(
    function: Callable[[Array, Tree], Array], u: Array, data: Tree, changes: Tree
) -> tuple[Array, Array]:
    """The Hessian in u, and the gradient's change with the data. One program serves for both."""
    leaves, structure = jax.tree.flatten(data)
    moving = {
        i: change
        for i, change in enumerate(jax.tree.leaves(changes))
        if not isinstance(change, SymbolicZero)
    }

    def of_moving_leaves(u: Array, moved: dict[int, Array]) -> Array:
        all_leaves = [moved.get(i, leaf) for i, leaf in enumerate(leaves)]
        return function(u, jax.tree.unflatten(structure, all_leaves))

    differentiate = jax.jacrev(jax.grad(of_moving_leaves), (0, 1))
    hessian, mixed = differentiate(u, {i: leaves[i] for i in moving})
    parts = (jnp.tensordot(mixed[i], change, change.ndim) for i, change in moving.items())
    return hessian, sum(parts, jnp.zeros(len(u)))


def change_of_minimum(
    function: Callable[[Array, Tree], Array],
    u: Annotated[Array, "params"],
    data: Tree,
    changes: Tree,
    movable: Annotated[Array, "params"],
    unscaled: bool,
) -> Annotated[Array, "params"]:
    """The change in the minimum u of `function(u, data)`, for these changes in the data.

    Coordinates that are not movable, and directions along a flat ridge, stay where they are.
    """
    hessian, gradient_change = _second_derivatives(function, u, data, changes)
    movable = movable & jnp.isfinite(hessian.diagonal())
    hessian = jnp.where(movable & movable[:, None], (hessian + hessian.T) / 2, 0.0)
    curvature, vectors = eigh(hessian)
    curved = curvature > (_FLAT_SHARE * jnp.abs(curvature).max() if unscaled else _FLAT)
    vectors = vectors * curved
    inverted, _ = inverse(vectors.T @ hessian @ vectors + jnp.diag(1.0 - curved))
    pseudo_inverse = vectors @ inverted @ vectors.T * movable * movable[:, None]
    return -pseudo_inverse @ jnp.where(movable, gradient_change, 0.0)
