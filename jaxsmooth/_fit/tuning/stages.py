"""A search in stages, each of which begins from what the last one found.

The ranges of the penalties come from weighted cross products. Where other parameters move those
weights, a search may end far from where its ranges were set, and they must be set anew.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.loops import choose, loop_while
from jaxsmooth._backend.types import Array, Flag, Tree
from jaxsmooth._fit.space.space import Space
from jaxsmooth._optimize.starts import Found


class Outcome(NamedTuple):
    """A minimum, the space that it lies in, and what else the next stage or the caller needs."""

    found: Found
    space: Space
    carried: Tree = None


class Stage(NamedTuple):
    outcome: Outcome
    accepted: Flag  # whether it replaces the outcome so far
    goes_on: Flag


_Progress: TypeAlias = tuple[Array | int, Outcome, Array]  # the stages done, and whether to go on


def in_stages(run: Callable[[Array | int, Outcome], Stage], first: Outcome, most: int) -> Outcome:
    """The last accepted outcome of `run(number, outcome so far)`. A trace holds `run` once."""
    if most == 1:
        return run(0, first).outcome
    xp = namespace(first)

    def next_stage(state: _Progress) -> _Progress:
        number, outcome, _ = state
        stage = run(number, outcome)
        outcome = choose(stage.accepted, stage.outcome, outcome)
        return number + 1, outcome, xp.asarray(stage.goes_on) & (number + 1 < most)

    start: _Progress = (0, first, xp.ones((), bool))
    return loop_while(lambda state: state[2], next_stage, start)[1]
