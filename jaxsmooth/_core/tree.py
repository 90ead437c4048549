"""The one way this package declares a pytree."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax

from jaxsmooth._core.types import Array, Tree

_T = TypeVar("_T")


def static(**options: Any) -> Any:
    """Mark a field as part of the tree's structure: hashable, and never traced."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[_T]) -> type[_T]:
    """Make `cls` a frozen dataclass that JAX can flatten."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def hoist(
    function: Callable[[Tree], Tree], example: Tree
) -> tuple[Callable[..., Tree], list[Array], object]:
    """`pure` and `constants`, with `pure(x, constants) == function(x)`; and the trace.

    Custom derivative and batching rules see only their arguments, so whatever a user's criterion
    closes over has to become one.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)

    def pure(x: Tree, constants: list[Array]) -> Tree:
        flat = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(x))
        return jax.tree.unflatten(structure, flat)

    return pure, list(closed.consts), jaxpr
