"""The predictions of many fits, from one more pass over the responses at their tuned parameters."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxsmooth._api.arrays.prediction import Wanted, predicted
from jaxsmooth._api.many.numbers import Numbers
from jaxsmooth._api.many.screen import Screen
from jaxsmooth._backend.memory import check_bytes
from jaxsmooth._backend.types import Array, Frame
from jaxsmooth._backend.warn import warn
from jaxsmooth._fit.bare import BareFit
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.as_model import raw_members
from jaxsmooth._frames.spec.newdata import new_members, read_new
from jaxsmooth._model.effects.grouping import Membership
from jaxsmooth._model.params import Params
from jaxsmooth._post.inference.intervals import normal_multiplier
from jaxsmooth._post.inference.names import Names, chosen_effects
from jaxsmooth._post.inference.response import link_for, through_link
from jaxsmooth._solve.criteria import Criterion


def confidence_intervals(
    screen: Screen, numbers: Numbers, new: Frame, random: bool | Names, level: float, scale: str
) -> np.ndarray:
    """The estimates, standard errors, lower limits and upper limits, as responses by rows."""
    spec = screen.model.spec
    link = link_for(spec, scale)
    known = chosen_effects(spec, random)
    values, rows, n = read_new(spec, new, known)
    count = len(numbers.edf)
    check_bytes(64.0 * count * n, "Ask for fewer rows.", "The prediction")
    results = np.full((4, count, n), np.nan)
    if not values.n:
        return results
    inputs = encoding.inputs(spec, values)

    def read(fit_by: Callable[[Criterion, Params | None], BareFit], own: Numbers) -> list[Array]:
        at_params = fit_by(screen.model.request.criterion, own.params).estimates
        # A variance at its bound was read off its effects, which a fit at given parameters omits.
        limits = dataclasses.replace(at_params.limits, log_sigma=own.variance_limits)
        estimates = dataclasses.replace(at_params, limits=limits, covariances=own.covariances)
        groups: list[Membership | None] = [None] * len(spec.effects)
        for i, effect in enumerate(spec.effects):
            if effect in known:
                members = new_members(spec, effect, values)
                if estimates.design.groupings[i].basis is not None:  # the response's own
                    members = raw_members(spec, effect, values, members)
                groups[i] = members
        wanted = Wanted.VALUES, Wanted.ERRORS
        return [predicted(what, "link", estimates, inputs, groups, values.n) for what in wanted]

    eta, se = np.full((2, count, values.n), np.nan)
    screen.fill("Predicting", [eta, se], read, numbers._replace(wald=None))
    n_lacking = np.isnan(eta[numbers.is_fitted]).any(1).sum()
    if n_lacking:
        warn(
            f"For {n_lacking:,} of {count:,} responses some rows cannot be estimated, and are NaN. "
            "The data lacks their combination of levels, or of values in collinear columns."
        )
    eta += encoding.offset(spec, values)
    half_width = normal_multiplier(level) * se
    of_eta = [array.ravel() for array in (eta, se, eta - half_width, eta + half_width)]
    complete = slice(None) if rows is None else rows
    results[:, :, complete] = np.reshape(through_link(link, of_eta), (4, *eta.shape))
    return results
