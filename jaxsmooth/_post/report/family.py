"""What the summary says of a family."""

from collections.abc import Iterator

import numpy as np

from jaxsmooth._backend.arrays import positive_or
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec.spec import FamilySpec
from jaxsmooth._post.inference.residuals import Residuals
from jaxsmooth._solve.equations.estimates import fitted_dispersion

_MATTERS = 1.2  # a lower ratio widens no interval by a tenth
_CHANCE = 2.33  # standard errors that the ratio exceeds once in a hundred fits


def family_line(family: FamilySpec) -> str:
    line = f"Family: {family.name}, {family.link} link"
    if family.labels:
        return f"{line}; success is {family.labels[1]!r:.40}, failure is {family.labels[0]!r:.40}"
    return f"{line}; trials in {family.trials}" if family.trials else line


def dispersion_rows(record: FitRecord) -> Iterator[tuple[str, str, str]]:
    """A name, an estimate and a remark."""
    estimates, family = record.estimates, record.spec.family
    if family is not None and estimates.design.counts.log_dispersion:
        value = float(fitted_dispersion(estimates))
        if family.name == "gamma":
            yield "dispersion", f"{value:.5g}", f"the sd is {value**0.5:.3g} of the mean"
        elif estimates.limits.log_dispersion[0] > 0:
            yield "dispersion", "0", "the counts vary no more than Poisson's"
        else:
            yield "dispersion", f"{value:.5g}", f"theta is {1 / value:.4g}"


def overdispersion_notes(record: FitRecord) -> Iterator[str]:
    """Pearson's statistic over its degrees of freedom. A binary response cannot show any."""
    family = record.spec.family
    if family is None or family.name not in ("poisson", "binomial") or family.labels:
        return
    found = Residuals.of(record)
    weights = found.outcomes.weights + np.zeros(len(found.mean))  # each repeats its row
    variances = found.variances * weights
    if family.name == "binomial":
        trials = found.outcomes.y[:, 1]
        telling, counts = trials > 1, variances * trials**2
        kurtosis = (1 - 6 * found.mean * (1 - found.mean)) / positive_or(counts)
    else:
        telling, counts = weights > 0, variances
        kurtosis = 1 / positive_or(counts)
    telling &= counts > 1e-3  # the statistic of a rarer event is all chance
    rows = weights[telling].sum()
    spare = rows * (1 - float(record.estimates.edf) / weights.sum())
    if spare < 1:
        return
    ratio = (found.pearson()[telling] ** 2).sum() / spare
    error = (weights[telling] @ (2 + kurtosis[telling]) / rows / spare) ** 0.5
    if ratio > max(_MATTERS, 1 + _CHANCE * error):
        remedy = 'use family="negative_binomial", or ' * (family.name == "poisson")
        yield (
            f"Overdispersion: the residuals vary {ratio:.3g} times as much as a {family.name} "
            f"response allows, so intervals are too narrow. To allow for it, {remedy}add a random "
            "intercept with a group for each row."
        )
