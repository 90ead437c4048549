"""Runs of small steps, each of which XLA compiles as one kernel for a CPU.

Left to itself XLA makes a kernel of every few steps. Each takes it over 10 ms however small it is,
and a fit has hundreds. But it compiles a whole call as one kernel, loops and branches included, if
that is marked as it marks its own small loops. The mark is not documented, so two rules are kept.

- A run holds only steps that XLA's own small loops may hold, and none that it hands to a library.
- A run reads every one of its operands, whatever XLA simplifies. Otherwise XLA aborts.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import compress
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from jaxsmooth._backend.replay.operation import PLAIN_DTYPES
from jaxsmooth._backend.replay.rules import ELEMENTWISE
from jaxsmooth._backend.replay.steps import VIEWS, Body, Step, Trace
from jaxsmooth._backend.xla.products import is_small_product, written_out
from jaxsmooth._backend.xla.triangles import cholesky_by_rows, solve_by_rows
from jaxsmooth._backend.xla.windows import scatter_in_turn

_FEWEST = 4  # steps of a run
_MOST_STEPS = 700  # LLVM takes more than twice as long for a run of twice the length
_MOST_ENTRIES = 1500  # of an array. A larger one compiles sooner in a kernel of its own
_MOST_IN_A_LOOP = 2500  # which that kernel would cut in two. XLA's library takes sums from 4,096
_NATIVE = {*ELEMENTWISE, *VIEWS, "argmax", "argmin", "bitcast_convert_type", "iota", "rev", "pad"}
_NATIVE |= {"concatenate", "cumsum", "dynamic_slice", "dynamic_update_slice", "gather", "stack"}
_NATIVE |= {"reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum", "unstack"}

# What takes the place of each step that a kernel cannot hold.
SPELLED_OUT: dict[str, Callable[..., jax.Array]] = {
    "cholesky": cholesky_by_rows,
    "dot_general": written_out,
    "scatter": functools.partial(scatter_in_turn, lambda old, new: new),
    "scatter-add": functools.partial(scatter_in_turn, jax.lax.add),
    "triangular_solve": solve_by_rows,
}


class _Kernel(NamedTuple):
    """In the place of a primitive, for a step whose one body is a run."""

    name: str = "kernel"


def _length(*steps: Step) -> int:
    return len(list(Body((), list(steps), ()).all_steps()))


def _fits_a_kernel(trace: Trace, step: Step, is_nested: bool) -> bool:
    kinds = [trace.types[i] for i in (*step.operands, *step.results)]
    if not all(kind.dtype in PLAIN_DTYPES for kind in kinds):
        return False
    if step.bodies:
        inner = (_fits_a_kernel(trace, each, True) for body in step.bodies for each in body.steps)
        return _length(step) <= _MOST_STEPS and all(inner)
    # A product in a loop only reads its factors, so they may be larger.
    sized = kinds[2:] if step.name == "dot_general" and is_nested else kinds
    if any(kind.size > (_MOST_IN_A_LOOP if is_nested else _MOST_ENTRIES) for kind in sized):
        return False
    if step.name in SPELLED_OUT and not all(kind.size for kind in kinds):
        return False
    if step.name == "dot_general":
        left, right, result = kinds
        is_small = is_small_product(left, right, is_nested=is_nested, **step.params)
        return is_small and result.dtype == float
    if step.name in ("cholesky", "triangular_solve"):
        is_one_matrix = kinds[0].ndim == 2 and kinds[0].dtype == float
        return is_one_matrix and not step.params.get("unit_diagonal")
    if step.name in ("scatter", "scatter-add"):
        is_batched = step.params["dimension_numbers"].operand_batching_dims
        return kinds[0].dtype != bool and not is_batched
    return step.name in _NATIVE


def _runs(trace: Trace, body: Body) -> Iterator[tuple[bool, list[Step]]]:
    """The steps in as few runs as can be. Those that fit a kernel alternate with the others."""
    places: dict[int, int] = {}  # for each value, the run that makes it
    runs = defaultdict(list)
    for step in body.steps:
        place = max((places.get(i, 0) for i in step.values_read()), default=0)
        place += (place % 2 == 0) != _fits_a_kernel(trace, step, body is not trace.main)
        places.update(dict.fromkeys(step.results, place))
        runs[place].append(step)
    for place, steps in sorted(runs.items()):
        ends = np.cumsum([_length(step) for step in steps])
        parts = (ends - 1) * math.ceil(ends[-1] / _MOST_STEPS) // ends[-1]  # of about equal length
        for part in np.unique(parts):
            yield place % 2 == 0, list(compress(steps, parts == part))


def _as_one_step(trace: Trace, steps: list[Step], read_later: set[int]) -> Step | None:
    wanted = read_later - trace.constants.keys()
    run = Body((), steps, tuple(i for step in steps for i in step.results if i in wanted))
    operands = tuple(sorted(run.values_read() - trace.constants.keys()))
    if _length(*steps) < _FEWEST or not (operands and run.results):
        return None
    return Step(_Kernel(), {}, operands, run.results, (run._replace(arguments=operands),))


def _grouped(trace: Trace, body: Body) -> Body:
    read_later = set(body.results)
    steps: list[Step] = []
    for fits, run in reversed(list(_runs(trace, body))):
        kernel = _as_one_step(trace, run, read_later) if fits else None
        read_later.update(*(step.values_read() for step in run))
        if kernel is None:
            run = [s._replace(bodies=tuple(_grouped(trace, b) for b in s.bodies)) for s in run]
        steps[:0] = run if kernel is None else [kernel]
    return body._replace(steps=steps)


def in_kernels(trace: Trace) -> Trace:
    """The same function, with one step for each run. It must not be batched afterwards."""
    # XLA never reads an empty array, so none may be an operand.
    empty = {
        i: np.zeros(kind.shape, kind.dtype)
        for i, kind in enumerate(trace.types)
        if not kind.size and kind.dtype in PLAIN_DTYPES
    }
    trace = trace._replace(constants=trace.constants | empty)
    return trace._replace(main=_grouped(trace, trace.main))


def call_as_kernel(run: Callable[..., list[Any]], operands: Sequence[Any]) -> list[Any]:
    """`run(*operands)`, where no operand is empty."""

    def kernel(*operands: jax.Array) -> tuple[list[Any], Sequence[jax.Array]]:
        return run(*operands), jax.lax.optimization_barrier(operands)

    # Each operand is read, as it is handed back. The barriers keep JAX from seeing through that,
    # and XLA from putting a constant in an operand's place.
    results, handed_back = jax.jit(kernel)(*jax.lax.optimization_barrier(operands))
    set_xla_metadata(handed_back[0], xla_cpu_small_call="true", inlineable="false")
    return results
