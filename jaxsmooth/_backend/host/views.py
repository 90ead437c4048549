"""Keeping a user's NumPy arrays apart from what JAX remembers of them.

JAX converts a NumPy array once, and for as long as any trace holds the result it gives that again,
whether x64 is then on or off (so do JAX 0.10 and 0.12). An array that met both settings would be
rounded to float32 in our code, without a word, or be too wide in the user's and raise there. That
is no rare case: a float32 program closes over `y`, and so does its criterion. A view is another
array to JAX, so the engine is given views.

JAX has no way to bypass or clear that memory, and the conversion happens inside the user's
function. So `OnViews` calls a copy of the function, whose closure and globals hold views. This is
the only place that reads bytecode, which it needs for two things: to learn which globals the
function reads, and to leave alone a function that writes to a global, a nonlocal variable or a
dict, since a copy would keep those writes to itself.
"""

import dataclasses
import dis
import functools
from collections.abc import Callable, Iterable
from types import CellType, CodeType, FunctionType
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.tree_util import Partial

_Seen: TypeAlias = dict[int, tuple[Any, Any]]  # by id: a value, and what stands for it

_MOST = 100  # functions and containers that are searched
_LONGEST = 1000  # a longer container is not searched
_JITTED: Any = type(jax.jit(abs))
_LIBRARIES = {"jax", "jaxsmooth", "numpy", "scipy"}
_WRITES = {"STORE_GLOBAL", "DELETE_GLOBAL", "STORE_SUBSCR", "DELETE_SUBSCR"}
_HINT = (
    "jaxsmooth calls this function in float64. If it reads a NumPy array that float32 JAX code "
    "reads too, give it a copy of its own."
)


def viewed(tree: Any, convert: Callable[[np.ndarray], Any] = np.asarray) -> Any:
    """`tree`, with a view of each NumPy array."""

    def view(leaf: Any) -> Any:
        return convert(leaf.view()) if isinstance(leaf, np.ndarray) else leaf

    return jax.tree.map(view, tree)


@functools.lru_cache(1024)
def _globals_read(code: CodeType) -> frozenset[str] | None:
    """The globals that the code reads, or None if it may write where a copy would hide it."""
    names = set()
    for step in dis.get_instructions(code):
        rebinds_nonlocal = step.opname == "STORE_DEREF" and step.argval in code.co_freevars
        if rebinds_nonlocal or step.opname in _WRITES:
            return None
        if step.opname == "LOAD_GLOBAL":
            names.add(step.argval)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):  # a function that is defined inside
            inner_names = _globals_read(constant)
            if inner_names is None:
                return None
            names |= inner_names
    return frozenset(names)


def _changes(items: Iterable[tuple[Any, Any]], seen: _Seen) -> dict[Any, Any]:
    """The replacements, by key, of those values that need one."""
    changes = {}
    for key, value in items:
        replacement = _with_views(value, seen)
        if replacement is not value:
            changes[key] = replacement
    return changes


def _function_with_views(function: FunctionType, seen: _Seen) -> FunctionType:
    scope = function.__globals__
    if str(scope.get("__name__")).partition(".")[0] in _LIBRARIES:
        return function
    names = _globals_read(function.__code__)
    if names is None:
        return function
    cells = list(function.__closure__ or ())
    filled = ((i, cell.cell_contents) for i, cell in enumerate(cells) if cell != CellType())
    new_cells = _changes(filled, seen)
    new_globals = _changes(((name, scope[name]) for name in names & scope.keys()), seen)
    defaults = function.__defaults__, function.__kwdefaults__
    new_defaults = _with_views(defaults, seen)
    if not new_cells and not new_globals and new_defaults is defaults:
        return function
    for i, contents in new_cells.items():
        cells[i] = CellType(contents)
    if new_globals:
        scope = scope | new_globals
    copy = FunctionType(function.__code__, scope, function.__name__, new_defaults[0], tuple(cells))
    copy.__kwdefaults__ = new_defaults[1]
    return copy


def _as_if_jitted(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Stands for `jit` of a copy. The original does not tell which arguments were static."""
    arguments, keywords = viewed((arguments, keywords), jax.numpy.asarray)
    return function(*arguments, **keywords)


def _with_views(value: Any, seen: _Seen) -> Any:
    """`value` itself, or a copy with views if a 64-bit NumPy array is within reach."""
    if type(value) is np.ndarray:
        return value.view() if value.dtype.itemsize >= 8 else value
    if id(value) in seen:
        return seen[id(value)][1]
    if len(seen) > _MOST or not (callable(value) or isinstance(value, dict | tuple)):
        return value
    seen[id(value)] = value, value  # for a cycle
    seen[id(value)] = value, _container_with_views(value, seen)
    return seen[id(value)][1]


def _container_with_views(value: Any, seen: _Seen) -> Any:
    if isinstance(value, FunctionType):
        return _function_with_views(value, seen)
    if type(value) is dict and len(value) <= _LONGEST:
        changes = _changes(value.items(), seen)
        return value | changes if changes else value
    if isinstance(value, tuple) and len(value) <= _LONGEST:
        make = tuple if type(value) is tuple else getattr(value, "_make", None)
        changes = _changes(enumerate(value), seen)
        if changes and make:
            return make(changes.get(i, item) for i, item in enumerate(value))
    if type(value) in (functools.partial, Partial):
        parts = value.func, value.args, value.keywords
        new_parts = _with_views(parts, seen)
        if new_parts is not parts:
            function, arguments, keywords = new_parts
            return type(value)(function, *arguments, **keywords)
    if type(value) is _JITTED:
        plain = _with_views(value.__wrapped__, seen)
        if plain is not value.__wrapped__:
            return functools.partial(_as_if_jitted, plain)
    return value


@dataclasses.dataclass(frozen=True)
class OnViews:
    """A user's function, reading views of the arrays that it closes over or names.

    Arrays in lists and in the attributes of objects are out of reach.
    """

    function: Callable[..., Any]

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        try:
            return _with_views(self.function, {})(*arguments, **keywords)
        except TypeError as error:
            if "float32" in str(error) or "int32" in str(error):
                error.add_note(_HINT)
            raise
