"""Keeping a user's NumPy arrays apart from what JAX remembers of them.

JAX converts a NumPy array once, and for as long as any trace holds the result it gives that again,
whether x64 is then on or off. An array that met both settings would be rounded in our code, or be
too wide in the user's. A view is another array to JAX, so the engine is given views.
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
    return jax.tree.map(lambda a: convert(a.view()) if isinstance(a, np.ndarray) else a, tree)


@functools.lru_cache(1024)
def _names_read(code: CodeType) -> frozenset[str] | None:
    """The globals that the code reads, or None if it may write where a copy would hide it."""
    steps = [*dis.get_instructions(code)]
    inner = [_names_read(own) for own in code.co_consts if isinstance(own, CodeType)]
    rebound = {step.argval for step in steps if step.opname == "STORE_DEREF"} & {*code.co_freevars}
    if rebound or None in inner or any(step.opname in _WRITES for step in steps):
        return None
    names = frozenset(step.argval for step in steps if step.opname == "LOAD_GLOBAL")
    return names.union(*filter(None, inner))


def _changes(items: Iterable[tuple[Any, Any]], seen: _Seen) -> dict[Any, Any]:
    return {key: new for key, old in items if (new := _renewed(old, seen)) is not old}


def _function(function: FunctionType, seen: _Seen) -> FunctionType:
    names, scope = _names_read(function.__code__), function.__globals__
    if names is None or str(scope.get("__name__")).partition(".")[0] in _LIBRARIES:
        return function
    cells = function.__closure__ or ()
    filled = ((i, cell.cell_contents) for i, cell in enumerate(cells) if cell != CellType())
    new_cells = _changes(filled, seen)
    new_names = _changes(((name, scope[name]) for name in names & scope.keys()), seen)
    defaults = function.__defaults__, function.__kwdefaults__
    new_defaults = _renewed(defaults, seen)
    if not (new_cells or new_names or new_defaults is not defaults):
        return function
    cells = tuple(CellType(new_cells[i]) if i in new_cells else own for i, own in enumerate(cells))
    scope = scope | new_names if new_names else scope
    copy = FunctionType(function.__code__, scope, function.__name__, new_defaults[0], cells)
    copy.__kwdefaults__ = new_defaults[1]
    return copy


def _as_if_jitted(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """`jit` does not tell which arguments are static, so it cannot be applied to the copy."""
    arguments, keywords = viewed((arguments, keywords), jax.numpy.asarray)
    return function(*arguments, **keywords)


def _renewed(value: Any, seen: _Seen) -> Any:
    """`value` itself, or a copy with views if a 64-bit NumPy array is within reach."""
    if type(value) is np.ndarray:
        return value.view() if value.dtype.itemsize >= 8 else value
    if id(value) in seen:
        return seen[id(value)][1]
    if len(seen) > _MOST or not (callable(value) or isinstance(value, dict | tuple)):
        return value
    seen[id(value)] = value, value  # for a cycle
    seen[id(value)] = value, _opened(value, seen)
    return seen[id(value)][1]


def _opened(value: Any, seen: _Seen) -> Any:
    if isinstance(value, FunctionType):
        return _function(value, seen)
    if type(value) is dict and len(value) <= _LONGEST:
        return value | new if (new := _changes(value.items(), seen)) else value
    if isinstance(value, tuple) and len(value) <= _LONGEST:
        make = tuple if type(value) is tuple else getattr(value, "_make", None)
        new = _changes(enumerate(value), seen)
        return make(new.get(i, old) for i, old in enumerate(value)) if new and make else value
    if type(value) in (functools.partial, Partial):
        parts = value.func, value.args, value.keywords
        own = _renewed(parts, seen)
        return value if own is parts else type(value)(own[0], *own[1], **own[2])
    if type(value) is _JITTED:
        plain = _renewed(value.__wrapped__, seen)
        return value if plain is value.__wrapped__ else functools.partial(_as_if_jitted, plain)
    return value


@dataclasses.dataclass(frozen=True)
class OnViews:
    """A user's function, reading views of the arrays that it closes over or names.

    Arrays in lists and in the attributes of objects are out of reach.
    """

    function: Callable[..., Any]

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        try:
            return _renewed(self.function, {})(*arguments, **keywords)
        except TypeError as error:
            if "float32" in str(error) or "int32" in str(error):
                error.add_note(_HINT)
            raise
