"""How much work an accelerator takes at once.

A GPU needs some microseconds to launch a kernel, in which it could have read a million numbers. So
it wants few steps on large arrays, where a CPU wants its arrays in the cache. The limit is its
memory, which is reckoned here from the trace that is being lowered.
"""

from collections.abc import Collection
from typing import NamedTuple

from jaxsmooth._backend.replay.flow import dependents
from jaxsmooth._backend.replay.steps import VIEWS, Body, Step, Trace

LONGER_CHUNKS = 32  # a chunk of rows is this many times as long as NumPy's
CROWDING = 8e9  # bytes, beyond which a program does without such chunks if that helps
_FOR_MEMBERS = 3e9
_FOR_TURNS = 2e9
_BUSY = 2**23  # entries of an array, beside whose traffic a launch counts for little
_MOST_UNROLLED = 32  # turns
_SHORT_TURN = 40  # steps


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


def peak_bytes(trace: Trace) -> int:
    return _peak_bytes(trace, trace.main, range(len(trace.types)))


def members_with_room(trace: Trace, mapped: Collection[int]) -> int:
    """How many members may go together, if each has these arguments to itself."""
    given = sum(trace.types[i].size * trace.types[i].dtype.itemsize for i in mapped)
    made = _peak_bytes(trace, trace.main, dependents(trace, mapped))
    return int(_FOR_MEMBERS / max(given + made, 1))


class Abreast(NamedTuple):
    """How many turns of a scan to take at once.

    A search often skips all but the first few. So those are only as many as keep the device busy.
    """

    first: int
    later: int


def turns_abreast(trace: Trace, scan: Step, members: int) -> Abreast:
    if scan.n_state:  # each turn must wait for the last
        return Abreast(1, 1)
    (turn,) = scan.bodies
    of_turn = dependents(trace, turn.arguments)
    with_room = int(_FOR_TURNS / max(members * _peak_bytes(trace, turn, of_turn), 1))
    made = {i for step in turn.all_steps() if step.name not in VIEWS for i in step.results}
    widest = max((trace.types[i].size for i in made & of_turn), default=1)
    enough = _BUSY // max(members * widest, 1)
    return Abreast(min(enough, with_room, scan.params["length"]), with_room)


def is_worth_unrolling(scan: Step) -> bool:
    """Written out, the turns of a short loop of plain arithmetic are fused into few kernels."""
    steps = scan.bodies[0].steps
    is_short = len(steps) <= _SHORT_TURN and not any(step.bodies for step in steps)
    gives_stacks = len(scan.results) > scan.n_state
    return is_short and not gives_stacks and scan.params["length"] <= _MOST_UNROLLED
