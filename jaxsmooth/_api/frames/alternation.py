"""The warning that the noise alternates from visit to visit, but AR(1) cannot show it.

Noise a gap d apart has the correlation `phi^d`, so phi can be negative only if the times are evenly
spaced.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxsmooth._fit.degrees import UnreachableError
from jaxsmooth._fit.fitting import fit_design
from jaxsmooth._frames.spec.spec import Spec
from jaxsmooth._model.design import Design, Rows
from jaxsmooth._model.noise.covariance import Noise
from jaxsmooth._model.noise.series import Series, in_visit_order
from jaxsmooth._solve.criteria import Criterion, under_noise
from jaxsmooth._solve.equations.estimates import Estimates
from jaxsmooth._solve.products.chunks import Source

_WEAK = 0.3  # a higher correlation over the median gap rules out alternation
_HINT = -2.0  # the residuals' autocorrelation, in standard errors, that is worth a second fit
_CLEAR = 6.63  # a gain in deviance that chance gives to a negative phi once in 200 times


def _may_alternate(noise: Noise, series: Series, residuals: np.ndarray) -> bool:
    """Whether the fit leaves neighbours negatively correlated, and its times may be the reason."""
    assert noise.spacing is not None
    paired = series.gaps > 0
    if noise.spacing.signed and (noise.signs(series.gaps[paired]) < 0).all():
        return False
    if noise.correlations(noise.spacing.typical)[0] > _WEAK:
        return False
    products = residuals[paired] * residuals[series.previous[paired]]
    return bool(products.sum() < _HINT * np.sqrt(len(products)) * np.mean(residuals**2))


def alternation_notes(
    spec: Spec, design: Design, rows: Source, criterion: Criterion, estimates: Estimates
) -> Iterator[str]:
    """The warning, for `estimates` that were tuned to this design and its rows.

    Fitting itself makes neighbouring residuals negatively correlated. So they only raise the
    question, and a fit with the visit's number as its time answers it.
    """
    noise = estimates.design.noise
    residuals = estimates.whitened_residuals
    if spec.noise is None or noise is None or noise.spacing is None or residuals is None:
        return
    assert isinstance(rows, Rows) and rows.noise and rows.noise.series and design.noise
    if not _may_alternate(noise, rows.noise.series, np.asarray(residuals)):
        return
    series, spacing = in_visit_order(rows.noise.series)
    try:
        by_visit = fit_design(
            replace(design, noise=replace(design.noise, spacing=spacing)),
            rows._replace(noise=rows.noise._replace(series=series)),
            criterion,
            progress=False,
        )
    except UnreachableError:  # that model cannot have the df= of the formula, so it is no remedy
        return
    assert by_visit.noise is not None
    deviance = under_noise(criterion).deviance
    gain = deviance(estimates.score, estimates.n) - deviance(by_visit.score, by_visit.n)
    if by_visit.noise.phi < 0 and gain > _CLEAR:
        groups = " | " + ":".join(spec.noise.series) if spec.noise.series else ""
        yield (
            f"The noise has a negative correlation of {float(by_visit.noise.phi):.2f} from one "
            f"visit to the next, which phi cannot show, as the times in {spec.noise.time} are not "
            "evenly spaced. Number the visits of each series 1, 2, 3, ... in a new column, and "
            f"write ar1(visit{groups}): the deviance then falls by {float(gain):.1f}."
        )
