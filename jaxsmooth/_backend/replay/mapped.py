"""`vmap` for NumPy: a function is traced once, and replayed on many arguments in one pass."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsmooth._backend.replay.operation import UnsupportedError, at_each_point
from jaxsmooth._backend.replay.planner import make_plan
from jaxsmooth._backend.replay.trace import trace_steps, traced_apart


class Mapped:
    """`function`, along a leading axis of every leaf of its arguments. Those given are samples.

    What it closes over stays NumPy. It raises `UnsupportedError` if it needs XLA.
    """

    def __init__(self, function: Callable[..., Any], *samples: Any) -> None:
        leaves, structure = jax.tree.flatten(samples)
        kinds = [jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in leaves]

        def flat(*arrays: Any) -> Any:
            return function(*jax.tree.unflatten(structure, arrays))

        trace = traced_apart(trace_steps, flat, kinds)
        if trace is None:
            raise UnsupportedError("a function that cannot be traced for NumPy")
        self._plan = plan = make_plan(trace, range(len(leaves)), crowded=True)
        self._shapes = [trace.types[i].shape for i in trace.main.results]
        self._constants = plan.prepared([])

    def _results(self, arguments: tuple[Any, ...], first: bool) -> list[np.ndarray]:
        leaves = jax.tree.leaves(arguments)
        results = self._plan.at_points(self._constants, dict(enumerate(leaves)), first)
        pairs = zip(results, self._shapes, strict=False)
        return [at_each_point(result, shape, len(leaves[0])) for result, shape in pairs]

    def __call__(self, *arguments: Any) -> Any:
        return jax.tree.unflatten(self._plan.structure, self._results(arguments, False))

    def first(self, *arguments: Any) -> np.ndarray:
        """The first leaf of the results, without the work that only the others need."""
        return self._results(arguments, True)[0]
