"""The search over the penalties, lambda and Sigma, at the theta and the noise of a problem."""

from jaxsmooth._backend.types import Array
from jaxsmooth._fit.objectives.surface import SumSurface, host_surface
from jaxsmooth._fit.plan import Plan
from jaxsmooth._fit.tuning.lowest import hessian_guess, lowest, lowest_on, off_zero
from jaxsmooth._fit.tuning.stages import Outcome
from jaxsmooth._optimize.starts import Starts
from jaxsmooth._optimize.surface import Reach


def search_penalties(plan: Plan, active: Array) -> Outcome:
    space = plan.space(active)
    searched = plan.searched_part(space)
    surrogates = plan.surrogates()
    if not surrogates:
        return Outcome(lowest(plan.objective(), searched, optimizer=plan.optimizer), space)
    surrogate = SumSurface(surrogates, searched)
    start = off_zero(searched, lowest_on(surrogate, reach=Reach.LINES).u)
    surface = host_surface(plan.objective(), searched)
    found = lowest_on(surface, Starts.only(start), guess=hessian_guess(surrogate, start))
    return Outcome(found, space)
