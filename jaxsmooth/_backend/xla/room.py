"""How much work an accelerator takes at once.

A GPU needs some microseconds to launch a kernel, in which it could have read a million numbers. So
it wants few steps on large arrays, where a CPU wants its arrays in the cache. Only its memory sets
a limit. All sizes here are worked out from a trace, when that is lowered.
"""

from collections.abc import Collection

from jaxsmooth._backend.replay.flow import dependents
from jaxsmooth._backend.replay.steps import VIEWS, Body, Step, Trace

LONGER_CHUNKS = 32  # a chunk of rows is this many times as long as NumPy's
_BUSY = 2**23  # entries of an array, beside whose traffic a launch counts for little
_ROOM = 3e9  # bytes for the arrays of a block of members
_MOST_UNROLLED = 32  # turns
_SHORT_TURN = 40  # steps


def turns_abreast(trace: Trace, scan: Step, members: int) -> int:
    """How many turns to take at once. Those of a scan with a state must wait for one another."""
    if scan.n_state:
        return 1
    (turn,) = scan.bodies
    made = {i for step in turn.all_steps() if step.name not in VIEWS for i in step.results}
    widest = max((trace.types[i].size for i in made & dependents(trace, turn.arguments)), default=1)
    return min(_BUSY // (members * max(widest, 1)), scan.params["length"])


def is_worth_unrolling(scan: Step) -> bool:
    """Written out, the turns of a short loop of plain arithmetic are fused into few kernels."""
    steps = scan.bodies[0].steps
    is_short = len(steps) <= _SHORT_TURN and not any(step.bodies for step in steps)
    gives_stacks = len(scan.results) > scan.n_state
    return is_short and not gives_stacks and scan.params["length"] <= _MOST_UNROLLED


def _peak_bytes(trace: Trace, body: Body, counted: Collection[int]) -> int:
    """The most that the counted values take at one time, were no two steps fused."""

    def size(value: int) -> int:
        kind = trace.types[value]
        return kind.size * kind.dtype.itemsize if value in counted else 0

    arrays: dict[int, set[int]] = {}  # those in this body that hold each value
    for step in body.steps:
        viewed = set().union(*(arrays.get(i, ()) for i in step.operands))
        arrays |= {i: viewed if step.name in VIEWS else {i} for i in step.results}
    alive = set().union(*(arrays.get(i, ()) for i in body.results))
    peak = 0
    for step in reversed(body.steps):
        alive.update(*(arrays.get(i, ()) for i in step.values_read()))
        within = max((_peak_bytes(trace, inner, counted) for inner in step.bodies), default=0)
        peak = max(peak, within + sum(map(size, alive)))
        alive.difference_update(step.results)
    return peak


def members_with_room(trace: Trace, mapped: Collection[int]) -> int:
    """How many members may go together, if each has these arguments to itself."""
    of_member = dependents(trace, mapped)
    given = sum(trace.types[i].size * trace.types[i].dtype.itemsize for i in mapped)
    return int(_ROOM / max(given + _peak_bytes(trace, trace.main, of_member), 1))
