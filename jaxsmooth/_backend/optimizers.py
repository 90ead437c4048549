"""A user's optax optimiser, as an argument of a compiled search.

An optimiser is two Python functions, and JAX passes only arrays into a compiled program. So the
functions are static, and are told apart by a trace of one step on a toy objective: an optimiser
that is made again with the same settings compiles nothing.

A traced setting, such as the rate in `vmap` over `optax.adam(rate)`, has to be an argument. optax
keeps it in a closure, so the closures that hold a tracer are copied without it. Closure conversion
by tracing cannot do this. It would have to trace while the tracer is alive, when the length of the
vector and the objective are not known yet, and a derivative rule may trace the search much later.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from types import CellType, FunctionType
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth._backend.float64.fingerprints import fingerprint
from jaxsmooth._backend.host.views import OnViews
from jaxsmooth._backend.tree import is_key, is_traced, pytree, static
from jaxsmooth._backend.types import Array, Tree

_DEEPEST = 30  # closures within closures


class GivenOptimizer(Protocol):
    """An `optax.GradientTransformation`, named here so that the default search needs no optax."""

    @property
    def init(self) -> Callable[..., Tree]: ...

    @property
    def update(self) -> Callable[..., Tree]: ...


@dataclasses.dataclass(frozen=True)
class _Slot:
    """Stands in a closure for the traced setting at this position."""

    position: int
    key_kind: Any  # the generator, if the setting is a PRNG key


@dataclasses.dataclass(frozen=True)
class _Functions:
    """`init` and `update`, with a slot for each traced setting. Only `key` is compared."""

    key: Hashable = dataclasses.field(repr=False)
    pair: tuple[Callable[..., Tree], ...] = dataclasses.field(compare=False)


@pytree
class Optimizer:
    """An optimiser whose traced settings are its leaves."""

    settings: list[Array]
    functions: _Functions = static()


def _replaced(tree: Tree, replace: Callable[[Any], Any], within: tuple[object, ...] = ()) -> Tree:
    """`tree` with `replace` applied to its tracers and slots. What holds none is not copied."""

    def visit(value: Any) -> Any:
        if isinstance(value, jax.core.Tracer | _Slot):
            return replace(value)
        if len(within) > _DEEPEST or any(value is outer for outer in within):
            return value
        try:
            parts = _parts(value)
            new_parts = parts and _replaced(parts, replace, (*within, value))
        except (ValueError, TypeError):  # an empty cell, or a container that JAX cannot flatten
            return value
        return value if new_parts is parts else _with_parts(value, new_parts)

    leaves, structure = jax.tree.flatten(tree)
    new_leaves = [visit(leaf) for leaf in leaves]
    if all(new is old for new, old in zip(new_leaves, leaves, strict=True)):
        return tree
    return jax.tree.unflatten(structure, new_leaves)


def _parts(value: Any) -> Tree:
    """What a function, a partial or a schedule of `inject_hyperparams` holds, or else None."""
    if isinstance(value, FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return cells, value.__defaults__, value.__kwdefaults__
    if type(value) is functools.partial:
        return value.func, value.args, value.keywords
    if type(value).__module__.startswith("optax.") and hasattr(value, "schedule_fn"):
        return vars(value)
    return None


def _with_parts(value: Any, parts: Tree) -> Any:
    """A copy of `value` that holds other `_parts`."""
    if isinstance(value, FunctionType):
        contents, defaults, keyword_defaults = parts
        cells = tuple(map(CellType, contents))
        function = FunctionType(value.__code__, value.__globals__, None, defaults, cells)
        function.__kwdefaults__ = keyword_defaults
        return function
    if type(value) is functools.partial:
        function, arguments, keywords = parts
        return functools.partial(function, *arguments, **keywords)
    schedule = object.__new__(type(value))
    vars(schedule).update(parts)
    return schedule


def _refusing(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """`function`, with any error of the optimiser explained."""

    @functools.wraps(function)
    def explained(*arguments: Tree) -> Tree:
        try:
            return function(*arguments)
        except Exception as error:
            raise ValueError(
                "This optimizer cannot be used. It must step on one vector, from the gradient, "
                f"value and value_fn alone, and under jit. It raised {type(error).__name__}: "
                f"{error!s:.200}"
            ) from error

    return explained


class Stepper:
    """One way to call every optimiser, whatever it wants of its caller. For traced arrays only.

    Its state is the optimiser's state and a lag. The lag is None, except for `lookahead`, which
    keeps slow parameters beside the vector u: they are u + lag.
    """

    def __init__(self, optimizer: Optimizer, value_fn: Callable[[Array], Array]) -> None:
        def setting(slot: _Slot) -> Array:
            value = optimizer.settings[slot.position]
            if slot.key_kind is None:
                return value
            return jax.random.wrap_key_data(jnp.asarray(value), impl=slot.key_kind)

        pair = optimizer.functions.pair
        if optimizer.settings:
            pair = _replaced(pair, setting)
        self._init, self._update = map(OnViews, pair)
        self._value_fn = value_fn

    def _looks_ahead(self, u: Array) -> bool:
        import optax

        def is_lookahead(node: object) -> bool:
            return isinstance(node, optax.LookaheadState)

        try:
            state = jax.eval_shape(lambda u: self._init(optax.LookaheadParams(u, u)), u)
        except Exception:  # it takes only a plain vector
            return False
        return any(map(is_lookahead, jax.tree.leaves(state, is_leaf=is_lookahead)))

    @_refusing
    def start(self, u: Array) -> Tree:
        """The state before the first step from u."""
        import optax

        if self._looks_ahead(u):
            return self._init(optax.LookaheadParams(u, u)), jnp.zeros_like(u)
        return self._init(u), None

    @_refusing
    def step(self, u: Array, value: Array, gradient: Array, state: Tree) -> tuple[Array, Tree]:
        """The change in u, shortened so that no entry exceeds one, and the next state."""
        import optax

        inner_state, lag = state
        params = u if lag is None else optax.LookaheadParams(u, u + lag)
        update = functools.partial(
            self._update, gradient, inner_state, params, value=value, grad=gradient
        )
        try:  # sophia takes its Hessian from `obj_fn`, which some others refuse
            change, next_state = update(value_fn=self._value_fn, obj_fn=self._value_fn)
        except TypeError:
            change, next_state = update(value_fn=self._value_fn)
        changes = jax.tree.leaves(change)
        shapes = {part.shape for part in changes}
        if shapes != {u.shape}:
            raise ValueError(f"Its updates have shape {shapes.pop()}, and the vector {u.shape}.")
        # This raises unless the state is arrays in a fixed structure, as a loop must carry it.
        jax.tree.map(lambda new, old: jax.typeof(new), next_state, inner_state)
        longest = jnp.maximum(abs(jnp.asarray(changes)).max(), 1.0)
        if lag is None:
            return change / longest, (next_state, None)
        return change.fast / longest, (next_state, (lag + change.slow - change.fast) / longest)


def _key_of(optimizer: Optimizer) -> Hashable:
    """The fingerprint of the optimiser's start and one step on the objective u'u."""

    def first_step(optimizer: Optimizer, u: Array, value: Array, gradient: Array) -> Tree:
        stepper = Stepper(optimizer, lambda point: point @ point)
        # `jit` makes the state abstract, so that the trace holds for every later step too.
        return jax.jit(stepper.step)(u, value, gradient, stepper.start(u))

    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), optimizer)
    try:
        with jax.enable_x64(True):
            trace = jax.make_jaxpr(first_step)(shapes, np.ones(2), np.ones(()), np.ones(2))
    except Exception:  # the search reports it, if it fails there too
        return object()  # nothing is known of this optimiser, so it is never taken for another
    if is_traced(trace.consts):
        raise ValueError(
            "The optimizer holds a traced value in an object or a global variable. Pass that "
            "value to optax itself, as in optax.adam(rate), or close a function over it."
        )
    return fingerprint(trace)


def as_optimizer(given: GivenOptimizer | None) -> Optimizer | None:
    """A user's optimiser as a pytree, or None for None."""
    if given is None:
        return None
    if not all(callable(getattr(given, name, None)) for name in ("init", "update")):
        raise ValueError(
            f"optimizer must be one of optax, such as optax.adam(0.1), not {given!r:.60}."
        )
    import optax

    settings: list[Array] = []

    def slot(tracer: jax.Array) -> _Slot:
        if is_key(tracer):
            settings.append(jax.random.key_data(tracer))
            return _Slot(len(settings) - 1, jax.random.key_impl(tracer))
        settings.append(tracer)
        return _Slot(len(settings) - 1, None)

    pair = _replaced(tuple(optax.with_extra_args_support(given)), slot)
    key = _key_of(Optimizer(settings, _Functions(object(), pair)))
    return Optimizer(settings, _Functions(key, pair))
