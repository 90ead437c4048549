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
from jaxsmooth._backend.optimizers import Optimizer
from jaxsmooth._backend.types import Array, Flag, Tree
from jaxsmooth._optimize.box import Box
from jaxsmooth._optimize.members import Packing, least_in_batch, select, update
from jaxsmooth._optimize.search import Need, Phase, Search, State, Work
from jaxsmooth._optimize.starts import Found, Starts
from jaxsmooth._optimize.surface import Answer, Members, Request, Rules, Surface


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
        answer = state.members.evaluate(surface, request, need is Need.GRADIENTS)
        return take_in(state, request, answer)

    with np.errstate(all="ignore"):  # what is not finite is rejected
        while (phase := state.phase.min()) != Phase.DONE:
            state = update(state.phase == phase, turn, state)
    return state


def _padded(array: Array, count: int) -> Array:
    """With zeros up to so many points."""
    return jnp.pad(array, [(0, 0), (0, count - array.shape[1])] + [(0, 0)] * (array.ndim - 2))


class _TracedPhase:
    """A phase as one branch of a `switch`, all of whose branches must have the same shapes."""

    def __init__(self, work: Work, packing: Packing, sample: State) -> None:
        self.need = work.need
        self.count = 0  # of its points
        self._take_in = work.take_in
        self._packing = packing
        self._ask = work.ask and jax.jit(work.ask)  # so that its three uses share one trace
        if self._ask is not None:
            self.count = jax.eval_shape(self._ask, sample).points.shape[1]

    def ask(self, room: int, packed: Tree) -> tuple[Array, Array]:
        """The points, padded to `room`, and how many of them are needed."""
        state: State = self._packing.unpack(packed)
        if self._ask is None:
            return jnp.zeros((1, room, state.best.u.shape[1])), jnp.zeros((), int)
        points, wanted = self._ask(state)
        if wanted is None:
            return _padded(points, room), jnp.asarray(self.count, int)
        return _padded(points, room), (wanted * np.arange(1, self.count + 1)).max()

    def take_in(self, packed: Tree, points: Array, answer: Answer) -> Tree:
        state = self._packing.unpack(packed)
        if self._ask is None:
            return self._packing.pack(self._take_in(state))
        points, answer = jax.tree.map(lambda leaf: leaf[:, : self.count], (points, answer))
        request = self._ask(state)._replace(points=points)
        return self._packing.pack(self._take_in(state, request, answer))


def _run_in_trace(surface: Surface, phases: dict[Phase, Work], first: State) -> State:
    packing = Packing(first)
    branches = [_TracedPhase(work, packing, first) for work in phases.values()]
    counts = {need: max((b.count for b in branches if b.need is need), default=0) for need in Need}
    room = max(counts.values())
    # For each phase, the position of its branch and of its need.
    branch_of, need_of = np.zeros((2, len(Phase)), int)
    branch_of[list(phases)] = np.arange(len(phases))
    need_of[list(phases)] = [branch.need for branch in branches]

    def evaluate(need: Need, members: Members, request: Request) -> Answer:
        values: Array = jnp.zeros((1, 0))
        gradients: Array = jnp.zeros((1, 0, request.points.shape[2]))
        if counts[need]:
            request = jax.tree.map(lambda leaf: leaf[:, : counts[need]], request)
            values, its_gradients = members.evaluate(surface, request, need is Need.GRADIENTS)
            gradients = its_gradients if need is Need.GRADIENTS else gradients
        return Answer(_padded(values, room), _padded(gradients, counts[Need.GRADIENTS]))

    asks = [functools.partial(branch.ask, room) for branch in branches]
    evaluations = [functools.partial(evaluate, need) for need in Need]
    takers = [branch.take_in for branch in branches]

    def turn(carried: tuple[Array, Tree]) -> tuple[Array, Tree]:
        phase, packed = carried
        state: State = packing.unpack(packed)
        takes_part = state.phase == phase
        branch = jnp.asarray(branch_of)[phase]
        points, needed = jax.lax.switch(branch, asks, packed)
        request = Request(points, takes_part[:, None] & (np.arange(room) < needed))
        answer = jax.lax.switch(jnp.asarray(need_of)[phase], evaluations, state.members, request)
        packed = select(takes_part, jax.lax.switch(branch, takers, packed, points, answer), packed)
        return least_in_batch(packing.unpack(packed).phase), packed

    start = (least_in_batch(first.phase), packing.pack(first))
    _, last = jax.lax.while_loop(lambda carried: carried[0] != Phase.DONE, turn, start)
    return packing.unpack(last)
