"""The functions of an optimiser as pytrees: their code is structure, and their numbers are data.

Two calls of `optax.adam` then give one structure, and a learning rate may be traced.
"""

import dataclasses
import functools
from collections.abc import Iterator
from types import CellType, CodeType, FunctionType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth._backend.tree import is_key, is_traced, pytree, static
from jaxsmooth._backend.types import Array, Tree

_DEEPEST = 30  # closures within closures


@dataclasses.dataclass(frozen=True, eq=False)
class _Same:
    """Equal only to another that holds the very same object."""

    value: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


@pytree
class _Fixed:
    """Whatever is neither a number nor opened."""

    value: Any = static()
    kind: type = static()  # as 1 equals True

    def whole(self) -> Any:
        return self.value.value if isinstance(self.value, _Same) else self.value


@pytree
class _Key:
    data: Array
    kind: Any = static()

    def whole(self) -> jax.Array:
        return jax.random.wrap_key_data(jnp.asarray(self.data), impl=self.kind)


@pytree
class _Partial:
    parts: tuple[Tree, Tree, Tree]

    def whole(self) -> functools.partial[Any]:
        function, arguments, keywords = closed(self.parts)
        return functools.partial(function, *arguments, **keywords)


@pytree
class _Function:
    parts: tuple[Tree, Tree, Tree]  # its cells, and its defaults by position and by name
    code: CodeType = static()
    scope: _Same = static()
    origin: _Same | None = static()  # of a user's function, whose globals may change

    def whole(self) -> FunctionType:
        cells, defaults, keywords = closed(self.parts)
        found = FunctionType(
            self.code, self.scope.value, None, defaults, tuple(map(CellType, cells))
        )
        found.__kwdefaults__ = keywords
        return found


@pytree
class _Schedule:
    """The object in which `inject_hyperparams` keeps a schedule."""

    parts: dict[str, Tree]
    kind: type = static()

    def whole(self) -> Any:
        found: Any = object.__new__(self.kind)
        vars(found).update(closed(self.parts))
        return found


_Node = _Fixed | _Key | _Partial | _Function | _Schedule


def _fixed(value: object) -> _Fixed:
    try:
        hash(value)
    except TypeError:
        return _Fixed(_Same(value), type(value))
    return _Fixed(value, type(value))


def _function(function: FunctionType, floats: bool, within: tuple[object, ...]) -> _Node:
    """A user's own function stays whole, as `jit` would take it, unless it holds a tracer."""
    if function in within or len(within) > _DEEPEST:
        return _fixed(function)
    theirs = (function.__globals__.get("__name__") or "").partition(".")[0] != "optax"
    try:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        parts = cells, function.__defaults__, function.__kwdefaults__
        parts = opened(parts, floats and not theirs, (*within, function))
    except (ValueError, TypeError):  # an empty cell, or a container that JAX cannot flatten
        return _fixed(function)
    if theirs and not is_traced(parts):
        return _fixed(function)
    origin = _Same(object()) if theirs else None
    return _Function(parts, function.__code__, _Same(function.__globals__), origin)


def opened(tree: Tree, floats: bool, within: tuple[object, ...] = ()) -> Tree:
    """`tree` with only arrays for leaves. Python's `floats` may be among them, or be structure."""

    def one(value: Any) -> Tree:
        if isinstance(value, FunctionType):
            return _function(value, floats, within)
        if type(value) is functools.partial:
            return _Partial(opened((value.func, value.args, value.keywords), floats, within))
        if type(value).__module__.startswith("optax.") and hasattr(value, "schedule_fn"):
            return _Schedule(opened(vars(value), floats, within), type(value))
        if is_key(value):
            return _Key(jax.random.key_data(value), jax.random.key_impl(value))
        if is_traced(value):
            return value
        if isinstance(value, jax.Array | np.ndarray) and floats and value.dtype.kind in "fiub":
            return np.asarray(value)
        return np.asarray(value) if floats and isinstance(value, float) else _fixed(value)

    return jax.tree.map(one, tree)


def _is_node(value: object) -> bool:
    return isinstance(value, _Node)


def closed(tree: Tree) -> Tree:
    """The way back."""
    return jax.tree.map(lambda own: own.whole() if _is_node(own) else own, tree, is_leaf=_is_node)


def _is_constant(value: object) -> bool:
    """A function of optax that was left whole may hold anything, and one of JAX only by closure."""
    if isinstance(value, FunctionType):
        return str(value.__globals__.get("__name__")).startswith("jax.") and not value.__closure__
    return isinstance(value, int | float | str | type | np.generic | np.dtype)


def _nodes_in(tree: Tree) -> Iterator[_Node]:
    for node in filter(_is_node, jax.tree.leaves(tree, is_leaf=_is_node)):
        yield node
        if isinstance(node, _Function | _Partial | _Schedule):
            yield from _nodes_in(node.parts)


def may_change(tree: Tree) -> bool:
    """Whether it holds something, such as a user's schedule, that may come to compute otherwise."""
    fixed = (node.value for node in _nodes_in(tree) if isinstance(node, _Fixed))
    return not all(map(_is_constant, fixed))


def codes_in(tree: Tree) -> Iterator[CodeType]:
    """The code of each opened function."""
    return (node.code for node in _nodes_in(tree) if isinstance(node, _Function))
