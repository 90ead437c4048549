"""The one way this package declares a pytree, and a few helpers for its leaves."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar, dataclass_transform

import jax

from jaxsmooth._backend.types import Tree

_T = TypeVar("_T")


def static(**options: Any) -> Any:
    """Mark a field as part of the tree's structure: hashable, and never traced."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[_T]) -> type[_T]:
    """Make `cls` a frozen dataclass that JAX can flatten."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def is_traced(tree: Tree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_key(value: object) -> bool:
    """Whether it is a typed PRNG key, which neither NumPy nor a derivative rule can take."""
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def filled_in(flags: Sequence[bool], chosen: Iterable[Tree], others: Iterable[Tree]) -> list[Tree]:
    """`others`, with the chosen ones in the flagged places."""
    queue = iter(chosen)
    return [next(queue) if flag else other for flag, other in zip(flags, others, strict=True)]
