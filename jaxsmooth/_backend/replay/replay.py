"""A function of a point and its gradient, at many points in one pass; or any function, once.

A leaf of the arguments that is `Each` differs between the members of a batch.

Tracing takes a tenth of the time that compiling does. With named axes one trace serves every size.
Traces are kept by function and by the structure of the arguments, so the function must read
nothing else that can change. A user's function is in that structure as a `Snapshot`.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxsmooth._backend.replay.each import Each, count_members
from jaxsmooth._backend.replay.operation import UnsupportedError, points_fastest
from jaxsmooth._backend.replay.plan import ReplayPlan
from jaxsmooth._backend.replay.planner import make_plan
from jaxsmooth._backend.replay.steps import Trace
from jaxsmooth._backend.replay.trace import trace_steps, traced_apart
from jaxsmooth._backend.types import Array

_Signature = tuple[tuple[str, np.dtype], ...]  # for each leaf, its axes and its dtype
_NARROW = 300  # if no value has more entries, the points of a batch go side by side in memory
_PLANNING = threading.Lock()
_FLOAT = np.dtype(float)
_SCALARS = (int, float, np.generic)


def _trace_here(
    function: Callable[..., Any], gradient: bool, structure: Any, signature: _Signature
) -> Trace:
    def flat(*leaves: Any) -> Any:
        point, *others = jax.tree.unflatten(structure, leaves)
        return function(point, *others) if gradient else function(*others)

    scope = jax.export.SymbolicScope()
    kinds = [
        jax.ShapeDtypeStruct(jax.export.symbolic_shape(", ".join(axes.split()), scope=scope), dtype)
        for axes, dtype in signature
    ]
    return trace_steps(jax.value_and_grad(flat) if gradient else flat, kinds)


@functools.lru_cache(maxsize=64)
def _trace(*traced: Any) -> Trace | None:
    return traced_apart(_trace_here, *traced)


@functools.lru_cache(maxsize=256)
def _plan(
    function: Callable[..., Any],
    gradient: bool,
    structure: Any,
    signature: _Signature,
    shapes: tuple[tuple[int, ...], ...],
    of_each: tuple[int, ...],
) -> ReplayPlan | None:
    trace = _trace(function, gradient, structure, signature)
    if trace is None:
        return None
    sizes = {
        name: length
        for (names, _), shape in zip(signature, shapes, strict=True)
        for name, length in zip(names.split(), shape, strict=True)
        if name.isidentifier()
    }
    try:
        return make_plan(trace, [0, *of_each], sizes, crowded=bool(of_each))
    except UnsupportedError:
        return None


def _stacks(plan: ReplayPlan, leaves: Sequence[Any]) -> dict[int, Each]:
    """The leaves that differ between members and that the plan reads, by their positions."""
    return {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, Each) and i in plan.read}


class Replay:
    """`function(point, *arguments)`, with all that does not depend on the point worked out."""

    def __init__(self, plan: ReplayPlan, leaves: Sequence[Any]) -> None:
        self._plan = plan
        self._values = plan.prepared(leaves)
        self._stacks = {i: leaf.values() for i, leaf in _stacks(plan, leaves).items()}
        self.has_points_fastest = bool(self._stacks) and plan.widest <= _NARROW
        if self.has_points_fastest:
            self._stacks = jax.tree.map(points_fastest, self._stacks)
        self._owners: Array = np.zeros(0, int)  # of the last call
        self._of_owners = self._stacks

    def _taken(self, stack: Array, owners: Array) -> Array:
        if self.has_points_fastest:
            return points_fastest(stack, lambda x: x.take(owners, -1, mode="clip"))
        return stack[owners]

    def __call__(
        self, points: Array, slopes: bool, owners: Array | None = None
    ) -> list[np.ndarray]:
        """The values, and with `slopes` the gradients too. Each point's owner is its member."""
        if self._stacks and owners is not None and not np.array_equal(owners, self._owners):
            self._owners = owners
            self._of_owners = {i: self._taken(stack, owners) for i, stack in self._stacks.items()}
        points = points_fastest(points) if self.has_points_fastest else np.ascontiguousarray(points)
        results = self._plan.at_points(self._values, {0: points, **self._of_owners}, not slopes)
        shapes = points.shape[:1], points.shape
        return [result + np.zeros(shape) for result, shape in zip(results, shapes, strict=False)]


def _planned(
    function: Callable[..., Any], gradient: bool, arguments: tuple[Any, ...], axes: Any
) -> tuple[ReplayPlan | None, list[Any]]:
    leaves, structure = jax.tree.flatten(arguments)
    leaves = [np.asarray(x) if isinstance(x, _SCALARS) else x for x in leaves]
    shapes = [getattr(leaf, "shape", ()) for leaf in leaves]
    words = jax.tree.leaves(axes) if axes else [" ".join(map(str, shape)) for shape in shapes]
    dtypes = [getattr(leaf, "dtype", _FLOAT) for leaf in leaves]
    signature = tuple(zip(words, dtypes, strict=True))
    of_each = tuple(i for i, leaf in enumerate(leaves) if isinstance(leaf, Each))
    # The blocks of a batch come here together, and would each make the same trace.
    with _PLANNING if of_each else contextlib.nullcontext():
        return _plan(function, gradient, structure, signature, tuple(shapes), of_each), leaves


def replay_of(
    function: Callable[..., Any], arguments: tuple[Any, ...], axes: tuple[Any, ...] | None = None
) -> Replay | None:
    """The replay, or None if the function needs XLA. The first argument is a sample point.

    `axes` is the tree of the arguments with a string for each leaf, and in it a word for each axis:
    a name, a length, or a product of names that also stand alone. A leaf that is neither an array
    nor a number can only go to `native`.
    """
    plan, leaves = _planned(function, True, arguments, axes)
    return plan and Replay(plan, leaves)


def replayed(
    function: Callable[..., Any], arguments: tuple[Any, ...], axes: tuple[Any, ...] | None = None
) -> Any:
    """`function(*arguments)`, or None if it needs XLA. With any `Each`, all results have it."""
    plan, leaves = _planned(function, False, (0.0, *arguments), axes and ("", *axes))
    if plan is None:
        return None
    values = plan.prepared(leaves)
    count = count_members(leaves)
    if count is None:
        return jax.tree.unflatten(plan.structure, [values[i] for i in plan.results])
    stacks = {i: leaf.values() for i, leaf in _stacks(plan, leaves).items()}
    return jax.tree.map(Each, plan.for_members(values, stacks, count))
