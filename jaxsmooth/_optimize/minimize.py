"""The loop that runs the phases of a search: at once on NumPy arrays, or in a trace.

Each turn takes the earliest phase that any member is in, asks it for points, evaluates the function
there, and hands it the answer. A traced search has one member, and gets more from `jax.vmap`. Its
program calls the function in one place, however many phases there are: with its gradient or
without, as the phase asks.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.loops import least_in_batch
from jaxsmooth._backend.optimizers import Optimizer
from jaxsmooth._backend.types import Array, Flag, Tree
from jaxsmooth._optimize.box import Box
from jaxsmooth._optimize.members import select, update
from jaxsmooth._optimize.packing import Packing
from jaxsmooth._optimize.search import Need, Phase, Search, State, Work
from jaxsmooth._optimize.starts import Found, Starts
from jaxsmooth._optimize.surface import Answer, Request, Rules, Surface


def minimize(
    surface: Surface,
    box: Box,
    rules: Rules,
    size: int = 1,
    starts: Starts | None = None,
    guess: Array | None = None,
    optimizer: Optimizer | None = None,
    unscaled: Flag | None = None,
) -> Found:
    """The lowest minimum found for each of `size` members, from `starts` or else from a scan.

    For BFGS, `guess` is the Hessian at the first start, with NaN in the rows that are not known.
    An `optimizer` takes the place of Newton's method, and needs a trace. `unscaled` is as in
    `Search`.
    """
    search = Search(surface, box, rules, optimizer, unscaled)
    run = _run_at_once if namespace(box.upper) is np else _run_in_trace
    last = run(surface, search.phases(starts is not None), search.first_state(size, starts, guess))
    if last.members.scale is None:
        return last.best
    return last.best._replace(value=last.best.value / last.members.scale)


def _run_at_once(surface: Surface, phases: dict[Phase, Work], state: State) -> State:
    def turn(state: State) -> State:
        need, ask, take_in = phases[Phase(state.phase.item(0))]
        if ask is None:
            return take_in(state)
        request = ask(state)
        request = request._replace(points=np.asfortranarray(request.points))  # see `update`
        answer = state.members.evaluate(surface, request, need is Need.GRADIENTS)
        return take_in(state, request, answer)

    with np.errstate(all="ignore"):  # what is not finite is rejected
        while (phase := state.phase.min()) != Phase.DONE:
            if phase in (Phase.LINES, Phase.MULTISTART):
                state = update(state.phase == phase, turn, state)
            else:  # the runners are most of the state
                rest = update(state.phase == phase, turn, state._replace(runners=None))
                state = rest._replace(runners=state.runners)
    return state


def _position(phase: Array, positions: dict[Phase, int]) -> Array:
    """`positions[phase]`, for a traced phase."""
    return jnp.array([positions.get(name, 0) for name in Phase], np.int32)[phase]


class _TracedPhase:
    """A phase as one branch of a `switch`, all of whose branches must have the same shapes."""

    def __init__(self, work: Work, packing: Packing, sample: State) -> None:
        assert work.ask is not None
        self._take_in = work.take_in
        self._packing = packing
        self._ask = jax.jit(work.ask)  # so that its three uses share one trace
        self.count = jax.eval_shape(self._ask, sample).points.shape[1]  # of its points

    def ask(self, room: int, packed: Tree) -> tuple[Array, Array]:
        """The points, padded to `room`, and how many of them are needed."""
        points, wanted = self._ask(self._packing.unpack(packed))
        needed = jnp.asarray(self.count, int)
        if wanted is not None:
            needed = (wanted * np.arange(1, self.count + 1)).max()
        return jnp.pad(points, [(0, 0), (0, room - self.count), (0, 0)]), needed

    def take_in(self, packed: Tree, points: Array, answer: Answer) -> Tree:
        state = self._packing.unpack(packed)
        points, answer = jax.tree.map(lambda leaf: leaf[:, : self.count], (points, answer))
        request = self._ask(state)._replace(points=points)
        return self._packing.pack(self._take_in(state, request, answer))


def _run_in_trace(surface: Surface, phases: dict[Phase, Work], first: State) -> State:
    packing = Packing(first, first.phase.shape)

    def turn_for(need: Need, phase: Array, packed: Tree) -> Tree:
        """The turn of any phase that has this need. They share one evaluation."""
        works = {name: work for name, work in phases.items() if work.need is need}
        position = _position(phase, {name: i for i, name in enumerate(works)})
        if need is Need.NOTHING:
            changes = [packing.around(work.take_in) for work in works.values()]
            return jax.lax.switch(position, changes, packed)
        branches = [_TracedPhase(work, packing, first) for work in works.values()]
        room = max(branch.count for branch in branches)
        asks = [functools.partial(branch.ask, room) for branch in branches]
        points, needed = jax.lax.switch(position, asks, packed)
        state: State = packing.unpack(packed)
        request = Request(points, (state.phase == phase)[:, None] & (np.arange(room) < needed))
        answer = state.members.evaluate(surface, request, need is Need.GRADIENTS)
        takers = [branch.take_in for branch in branches]
        return jax.lax.switch(position, takers, packed, points, answer)

    needs = sorted({work.need for work in phases.values()})
    turns = [functools.partial(turn_for, need) for need in needs]
    turn_of = {name: needs.index(work.need) for name, work in phases.items()}

    def turn(carried: tuple[Array, Tree]) -> tuple[Array, Tree]:
        phase, packed = carried
        changed = jax.lax.switch(_position(phase, turn_of), turns, phase, packed)
        packed = select(packing.unpack(packed).phase == phase, changed, packed)
        return least_in_batch(packing.unpack(packed).phase), packed

    start = (least_in_batch(first.phase), packing.pack(first))
    _, last = jax.lax.while_loop(lambda carried: carried[0] != Phase.DONE, turn, start)
    return packing.unpack(last)
