"""`vmap` for NumPy: a function is traced once, and replayed on many arguments in one pass."""

from collections.abc import Callable
from typing import Any

import jax

from jaxsmooth._backend.replay.hoisting import hoisted
from jaxsmooth._backend.replay.operation import UnsupportedError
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
        self._plan = make_plan(hoisted(trace), range(len(leaves)), crowded=True)
        self._constants = self._plan.prepared([])
        self.widest = self._plan.widest  # the most entries in any value of one member

    def __call__(self, *arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        return self._plan.for_members(self._constants, dict(enumerate(leaves)), len(leaves[0]))
