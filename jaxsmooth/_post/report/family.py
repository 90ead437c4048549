"""What the summary says of a family: its name, its dispersion, and any overdispersion."""

from collections.abc import Iterator

import numpy as np

from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec.spec import FamilySpec
from jaxsmooth._model.families.built_in import overdispersed_names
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
    """The name of the dispersion, its estimate and a remark, if the family has one."""
    estimates = record.estimates
    family = estimates.design.family
    if family is None or not family.has_dispersion:
        return
    dispersion = float(fitted_dispersion(estimates))
    if not family.estimates_scale and estimates.limits.log_dispersion[0] > 0:
        dispersion = 0.0
    yield "dispersion", f"{dispersion:.5g}", family.dispersion_remark(dispersion)


def overdispersion_notes(record: FitRecord) -> Iterator[str]:
    """Warn if Pearson's statistic over its degrees of freedom is clearly above 1.

    The square of a residual has the variance `2 + excess kurtosis`. A family with a dispersion
    allows for overdispersion, and a binary response cannot show any.
    """
    family = record.estimates.design.family
    if family is None or family.has_dispersion:
        return
    assert record.spec.family is not None
    if record.spec.family.labels:
        return
    residuals = Residuals.of(record)
    repeats = residuals.repeats
    kurtosis = family.excess_kurtosis(np.asarray(residuals.mean), residuals.outcomes)
    telling = ~np.isnan(kurtosis)
    n_rows = repeats[telling].sum()
    df = n_rows * (1 - float(record.estimates.edf) / repeats.sum())
    if df < 1:
        return
    ratio = (residuals.pearson()[telling] ** 2).sum() / df
    se = (repeats[telling] @ (2 + kurtosis[telling]) / n_rows / df) ** 0.5
    if ratio > max(_MATTERS, 1 + _CHANCE * se):
        remedies = [f'use family="{name}"' for name in overdispersed_names(family)]
        remedies.append("add a random intercept with a group for each row")
        yield (
            f"Overdispersion: the residuals vary {ratio:.3g} times as much as a {family.name} "
            "response allows, so intervals are too narrow. To allow for it, "
            f"{', or '.join(remedies)}."
        )
