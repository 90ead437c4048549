"""The phases of the search, and the order in which a member goes through them.

    SCAN        a coarse grid gives the first start
    BEGIN       a start that may lead below the best minimum so far begins a descent
    STEP        one step down, after TRIAL if the point itself is evaluated first
    COMPARE     the descent's end replaces the best minimum if it is lower; on to the next start
    LINES       with no start left, a new best minimum gets a look along each axis
    GRID        where that leaves doubt, the smallest models get a fine grid,
    MULTISTART  and others many short descents; each of these three looks gives new starts
    DONE        no start is left, and the last look led to nothing lower

No phase evaluates the function. It asks for points, and then takes in the answer. So the loop that
runs the phases, in minimize.py, is the only place where the function is called.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Annotated, Any, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.optimizers import Optimizer
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._optimize import grid, lines, multistart
from jaxsmooth._optimize.box import NEAR, Box
from jaxsmooth._optimize.descent import NewtonMethod
from jaxsmooth._optimize.members import entries_at, select, update
from jaxsmooth._optimize.optax_method import OptaxMethod
from jaxsmooth._optimize.starts import (
    Found,
    Starts,
    coarse_points,
    deviance_scale,
    lowest_point,
    most_hopeful,
)
from jaxsmooth._optimize.surface import Answer, Members, Reach, Request, Rules, Surface

CLEARLY_LOWER = 1e-3  # a minimum must be lower than the last by this much to earn a new look
_LOWER = 1e-5  # a smaller fall is the same minimum, found again
_MOST_LOOKS = 5  # most searches take one
_MOST_DESCENTS = 6  # between two looks
_MOST_COORDINATES = 24  # of a multistart


class Phase(IntEnum):
    """The loop runs the earliest phase that any member is in, while the other members wait.

    In this order, the members of a batch do most of their steps together.
    """

    SCAN = 0
    LINES = 1
    GRID = 2
    MULTISTART = 3
    TRIAL = 4
    STEP = 5
    COMPARE = 6
    BEGIN = 7
    DONE = 8


class State(NamedTuple):
    """Every leaf has the members as its first axis."""

    members: Members
    phase: Array
    steps: Array  # of the descent or the multistart, or the pages of the grid
    best: Found
    top: Annotated[Array, "members params"]  # where each scan ends, given the best minimum
    starts: Starts
    guess: Annotated[Array, "members params params"] | None  # of the Hessian at the first start
    descent: Any  # the state of the method
    descents: Array  # since the last look
    looks: Array
    value_at_look: Array  # the best value when the last look began
    runners: multistart.Runners | None


class Need(IntEnum):
    """What a phase needs of the function."""

    NOTHING = 0
    VALUES = 1
    GRADIENTS = 2  # with the values


class Work(NamedTuple):
    """What a phase does. One that needs nothing has no `ask`, and takes in only the state."""

    need: Need
    ask: Callable[[State], Request] | None
    take_in: Callable[..., State]  # of the state, the request and the answer


def _in_phase(state: State, phase: Array | Phase) -> State:
    return state._replace(phase=0 * state.phase + phase)


def _in_phase_where(mask: Array, phase: Phase, state: State) -> State:
    return state._replace(phase=namespace(mask).where(mask, phase, state.phase))


def _is_hopeful(state: State) -> Annotated[Array, "members starts"]:
    return state.starts.hopes < state.best.value[:, None]


class Search:
    """The phases for one surface.

    `unscaled` is None if the surface has the scale of a deviance. Otherwise it says whether its
    units are unknown, and the scan then finds them out.
    """

    def __init__(
        self,
        surface: Surface,
        box: Box,
        rules: Rules,
        optimizer: Optimizer | None,
        unscaled: Flag | None,
    ) -> None:
        self._xp = namespace(box.upper)
        self._surface = surface
        self._box = box
        self._rules = rules
        self._unscaled = unscaled
        self._method: Any = NewtonMethod(surface, box, rules)
        if optimizer is not None:
            self._method = OptaxMethod(surface, box, optimizer)
        self._descending = Phase.TRIAL if self._method.asks_twice else Phase.STEP
        self._looks_around = rules.reach is not Reach.LOCAL and lines.has_lines(box, rules)
        self._in_doubt: Phase | None = None  # the phase that settles a doubt
        if self._looks_around and rules.reach is Reach.THOROUGH:
            if grid.fits_a_grid(box):
                self._in_doubt = Phase.GRID
            elif len(box.roles) <= _MOST_COORDINATES:
                self._in_doubt = Phase.MULTISTART

    def first_state(self, size: int, starts: Starts | None, guess: Array | None) -> State:
        """For so many members. Without `starts` they begin with the scan."""
        xp = self._xp
        u = xp.zeros((size, len(self._box.roles)))
        zeros = xp.zeros(size, int)
        members = Members(xp.arange(size), None if self._unscaled is None else xp.ones(size))
        top = self._box.top + u
        runners = None
        if self._in_doubt is Phase.MULTISTART:
            runners = multistart.first_runners(self._box._replace(top=top), self._rules, u, zeros)
        scans = starts is None or self._unscaled is not None
        starts = most_hopeful(starts or Starts.only(u))  # the scan moves this point
        best = Found.nothing(starts.points[:, 0])
        state = State(
            members=members,
            phase=zeros + Phase.SCAN,
            steps=zeros,
            best=best,
            top=top,
            starts=starts,
            guess=guess,
            descent=self._method.begin(members, u, None),
            descents=zeros,
            looks=zeros,
            value_at_look=best.value,
            runners=runners,
        )
        return state if scans else self._going_on(state)

    def phases(self, has_starts: bool) -> dict[Phase, Work]:
        """The phases that can occur. A trace holds only these."""
        phases = {
            Phase.STEP: Work(Need.GRADIENTS, self._step, self._after_step),
            Phase.COMPARE: Work(Need.NOTHING, None, self._compare),
            Phase.BEGIN: Work(Need.NOTHING, None, self._begin_descent),
        }
        if not has_starts:
            phases[Phase.SCAN] = Work(Need.VALUES, self._scan, self._after_scan)
        elif self._unscaled is not None:
            phases[Phase.SCAN] = Work(Need.VALUES, self._scan, self._scaled)
        if self._method.asks_twice:
            phases[Phase.TRIAL] = Work(Need.GRADIENTS, self._trial, self._after_trial)
        if self._looks_around:
            phases[Phase.LINES] = Work(Need.VALUES, self._lines, self._after_lines)
        if self._in_doubt is Phase.GRID:
            phases[Phase.GRID] = Work(Need.VALUES, self._grid, self._after_grid)
        if self._in_doubt is Phase.MULTISTART:
            phases[Phase.MULTISTART] = Work(
                Need.GRADIENTS, self._multistart, self._after_multistart
            )
        return phases

    def _box_of(self, state: State) -> Box:
        return self._box.of_members(state.members.which)

    def _around_best(self, state: State) -> Box:
        return self._box_of(state)._replace(top=state.top)

    def _going_on(self, state: State) -> State:
        """On to a hopeful start if there is one, and else to a look around a new best minimum."""
        xp = self._xp
        best = state.best
        descends = _is_hopeful(state).any(1) & (state.descents < _MOST_DESCENTS)
        looks = (best.value < state.value_at_look - CLEARLY_LOWER) & (state.looks < _MOST_LOOKS)
        looks &= (best.converged | self._method.persists) & self._looks_around
        without_start = xp.where(looks, Phase.LINES, Phase.DONE)
        return _in_phase(state, xp.where(descends, Phase.BEGIN, without_start))

    def _scan(self, state: State) -> Request:
        points = coarse_points(self._box_of(state), self._rules.few_marks)
        return Request(self._xp.broadcast_to(points, (len(state.phase), *points.shape[-2:])))

    def _scaled(self, state: State, request: Request, answer: Answer) -> State:
        if self._unscaled is not None:
            scale = self._xp.where(self._unscaled, deviance_scale(answer.values), 1.0)
            state = state._replace(members=state.members._replace(scale=scale))
        return self._going_on(state)

    def _after_scan(self, state: State, request: Request, answer: Answer) -> State:
        start = lowest_point(self._box_of(state), request.points, answer.values)
        points, hopes = state.starts
        starts = Starts(points + start[:, None], hopes)  # only the first has any hope
        state = state._replace(starts=starts, best=state.best._replace(u=start))
        return self._scaled(state, request, answer)

    def _begin_descent(self, state: State) -> State:
        xp = self._xp
        place = _is_hopeful(state).argmax(1)
        points, hopes = state.starts
        start = entries_at(points, place[:, None])[:, 0]
        hopes = xp.where(np.arange(hopes.shape[1]) == place[:, None], np.inf, hopes)
        state = state._replace(
            starts=Starts(points, hopes),
            descent=self._method.begin(state.members, start, state.guess),
            guess=None if state.guess is None else state.guess * np.nan,
            descents=state.descents + 1,
            steps=0 * state.steps,
        )
        return _in_phase(state, self._descending)

    def _trial(self, state: State) -> Request:
        return Request(state.descent.region.trial[:, None])

    def _after_trial(self, state: State, request: Request, answer: Answer) -> State:
        return _in_phase(
            state._replace(descent=state.descent._replace(at_trial=answer)), Phase.STEP
        )

    def _step(self, state: State) -> Request:
        return self._method.request(state.members, state.descent)

    def _after_step(self, state: State, request: Request, answer: Answer) -> State:
        descent = self._method.step(state.members, state.descent, request, answer)
        steps = state.steps + 1
        goes_on = self._method.is_unfinished(descent) & (steps < self._method.most_steps)
        phase = self._xp.where(goes_on, self._descending, Phase.COMPARE)
        return state._replace(descent=descent, steps=steps, phase=phase)

    def _compare(self, state: State) -> State:
        """Starts that are near the descent's end would lead there too, so they are dropped."""
        found = self._method.result(state.descent)
        rounding = self._surface.rounding(state.members.which, found.u, found.value)
        is_lower = found.value < state.best.value - _LOWER - rounding * self._surface.n
        best = select(is_lower, found, state.best)
        points, hopes = state.starts
        is_apart = self._around_best(state).distance(points, found.u) > NEAR
        hopes = self._xp.where(is_apart, hopes, np.inf)
        top = self._box_of(state).top_around(best.u)
        return self._going_on(state._replace(best=best, top=top, starts=Starts(points, hopes)))

    def _lines(self, state: State) -> Request:
        return Request(lines.line_points(self._around_best(state), self._rules, state.best.u))

    def _after_lines(self, state: State, request: Request, answer: Answer) -> State:
        box = self._around_best(state)
        starts, doubt = lines.read_lines(
            box, self._rules, state.best, request.points, answer.values
        )
        if self._in_doubt is Phase.GRID:  # a second grid would have nearly the same points
            doubt &= state.looks == 0
        if self._in_doubt is Phase.MULTISTART:
            runners = multistart.first_runners(box, self._rules, state.best.u, state.looks)
            state = state._replace(runners=runners)
        state = state._replace(
            steps=0 * state.steps,
            starts=most_hopeful(starts),
            descents=0 * state.descents,
            looks=state.looks + 1,
            value_at_look=state.best.value,
        )
        state = self._going_on(state)
        return state if self._in_doubt is None else _in_phase_where(doubt, self._in_doubt, state)

    def _grid(self, state: State) -> Request:
        return Request(grid.grid_points(self._around_best(state), state.best.u, state.steps))

    def _after_grid(self, state: State, request: Request, answer: Answer) -> State:
        box = self._around_best(state)
        starts = grid.read_grid(box, state.best, request.points, answer.values)
        pages = state.steps + 1
        state = state._replace(steps=pages, starts=most_hopeful(state.starts, starts))
        return _in_phase_where(pages < grid.page_count(box), Phase.GRID, self._going_on(state))

    def _multistart(self, state: State) -> Request:
        assert state.runners is not None
        return Request(state.runners.trial, state.runners.running)

    def _after_multistart(self, state: State, request: Request, answer: Answer) -> State:
        assert state.runners is not None
        steps = state.steps + 1
        box = self._around_best(state)
        runners = multistart.advance_runners(box, state.best, state.runners, answer, steps)

        def finish(state: State) -> State:
            assert state.runners is not None
            starts = most_hopeful(state.starts, multistart.finishers(state.runners))
            return self._going_on(state._replace(starts=starts))

        is_over = (steps == multistart.STEPS) | ~runners.running.any(1)
        return update(is_over, finish, state._replace(runners=runners, steps=steps))
