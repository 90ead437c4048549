"""The end of every fit: from what may be amiss with it to its one status."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._fit.status import Status
from jaxsmooth._fit.tuning.optimum import Optimum
from jaxsmooth._solve.criteria import Criterion
from jaxsmooth._solve.equations.estimates import Estimates, identified_at

_NO = np.False_
_NUMBERS = (  # the fields that a failure makes NaN
    "score",
    "edf",
    "rss",
    "sigma2",
    "fitted",
    "eta",
    "effects",
    "covariances",
    "noise",
    "whitened_residuals",
    "params",
    "coefficients",
)


class Findings(NamedTuple):
    """What may be amiss, the weightiest first. The first three are failures."""

    bad_input: Flag = _NO
    too_few_rows: Flag = _NO
    singular: Flag = _NO
    exact_fit: Flag = _NO
    separated: Flag = _NO
    imprecise: Flag = _NO
    not_converged: Flag = _NO
    at_bound: Flag = _NO
    unidentified: Flag = _NO
    interpolates: Flag = _NO  # the criterion chose an exact fit


_STATUSES = [*(Status[field.upper()] for field in Findings._fields[:-1]), Status.EXACT_FIT]


def at_optimum(
    estimates: Estimates, criterion: Criterion, optimum: Optimum
) -> tuple[Estimates, Findings]:
    """The fit with its limits and with what the data identify, and what the search has found."""
    design = estimates.design
    u, space, converged, _ = optimum
    limits = space.limits(u)
    without_tilts = limits.likelihood[: design.counts.likelihood]
    limits = dataclasses.replace(limits, likelihood=without_tilts)
    estimates = dataclasses.replace(estimates, limits=limits)
    if design.counts.log_sigma:
        identified = identified_at(design, estimates.moments, estimates.roots, criterion)
        estimates = dataclasses.replace(estimates, identified=identified)
    return estimates, Findings(
        not_converged=~(converged > 0),
        at_bound=space.binds(u, design.rank),
        unidentified=estimates.moments.spanned(design).any(),
    )


def finished(estimates: Estimates, findings: Findings) -> Estimates:
    """The fit with the first status that applies. A failure makes its numbers NaN."""
    xp = namespace(estimates, findings)
    is_finite = xp.isfinite(estimates.edf + estimates.rss + estimates.coefficients.sum())
    findings = findings._replace(singular=findings.singular | ~is_finite)
    status = xp.zeros((), int)
    for applies, code in zip(findings[::-1], _STATUSES[::-1], strict=True):
        if applies is not _NO:
            status = xp.where(applies, int(code), status)
    # Not from the status, so that a program which reads only numbers need not compile the rest.
    failed = findings.bad_input | findings.too_few_rows | findings.singular
    converged = ~failed & (xp.logical_not(findings.not_converged) | findings.exact_fit)

    def blank(leaf: Array) -> Array:
        return leaf if leaf.dtype == bool or not leaf.size else xp.where(failed, np.nan, leaf)

    numbers = {name: getattr(estimates, name) for name in _NUMBERS}
    if xp is not np or failed:
        numbers = jax.tree.map(blank, numbers)
    return dataclasses.replace(estimates, status=status, converged=converged, **numbers)
