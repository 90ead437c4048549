"""Keeping XLA from working a value out anew for each step that reads it.

XLA copies cheap arithmetic into every loop that needs its result, to save a trip to memory. Within
one kernel that only multiplies the work, both of compiling and of running. It never copies a
division. So a *fence* divides by a one that XLA cannot see, and that LLVM then removes.
"""

from collections import Counter

import jax
import numpy as np

from jaxsmooth._backend.replay.rules import ELEMENTWISE
from jaxsmooth._backend.replay.steps import VIEWS, Body, Step, Trace
from jaxsmooth._backend.xla.products import is_short

_LONG = 3  # steps of arithmetic
_COPIED = {*ELEMENTWISE, "concatenate", "gather", "pad", "stack"}
_COPIED -= {"div", "exp", "log", "pow", "rsqrt", "sqrt"}


def _is_copied(trace: Trace, step: Step) -> bool:
    if step.name == "dot_general":
        return is_short(*(trace.types[i] for i in step.operands), **step.params)
    return step.name in _COPIED


def worth_a_fence(trace: Trace, body: Body) -> set[int]:
    """The values that end a long chain of cheap arithmetic, and are read more than once."""
    behind: dict[int, int] = {}  # each view's array
    reads = Counter(body.results)
    for step in body.steps:
        arrays = [behind.get(i, i) for i in step.operands]
        if step.name in VIEWS:
            behind.update(dict.fromkeys(step.results, arrays[0]))
        else:
            reads.update(arrays * (2 if step.name == "dot_general" else 1))
    lengths: Counter[int] = Counter()
    chosen = set()
    for step in body.steps:
        result = step.results[0]
        if _is_copied(trace, step):
            length = 1 + sum(lengths[behind.get(i, i)] for i in step.operands)
            if length >= _LONG and reads[result] > 1 and trace.types[result].dtype == float:
                chosen.add(result)
            else:
                lengths[result] = length
    return chosen


def hidden_one() -> jax.Array:
    """XLA lifts the barrier only after it has folded the constants."""
    return jax.lax.mul(jax.lax.optimization_barrier(np.float64(2)), np.float64(0.5))
