"""The coefficients with their tests and intervals."""

from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxsmooth._core.checks import positive
from jaxsmooth._core.progress import attended
from jaxsmooth._core.threads import one_blas_thread
from jaxsmooth._core.types import Array, Frame
from jaxsmooth._data.export import make_frame
from jaxsmooth._data.text import text_array
from jaxsmooth._equations.criteria import ML
from jaxsmooth._equations.estimates import Estimates
from jaxsmooth._equations.posterior import Posterior
from jaxsmooth._equations.status import Status
from jaxsmooth._inference.coefficients import coefficient_columns
from jaxsmooth._record import FitRecord
from jaxsmooth._report.likelihood import require_likelihood
from jaxsmooth._tuning.around import sensitivity


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The coefficients of the terms without a smooth, with t tests of zero and intervals.

    `df` is Satterthwaite's, or infinite for binomial and count responses. What the data cannot
    determine is NaN. The order is R's.

    >>> import jaxsmooth as js
    >>> fit = js.fit("y ~ x", {"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]}, criterion="reml")
    >>> table = fit.coefficients()
    >>> table.names, table.df.round(3), table.p.round(3)
    (('Intercept', 'x'), array([2., 2.]), array([0.243, 0.051]))
    """

    names: tuple[str, ...]
    estimate: np.ndarray
    se: np.ndarray
    df: np.ndarray
    p: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    covariance: np.ndarray
    level: float

    def to_frame(self) -> Frame:
        """The columns name, estimate, se, df, p, lower and upper.

        >>> import jaxsmooth as js
        >>> fit = js.fit("y ~ x", {"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]}, criterion="reml")
        >>> fit.coefficients().to_frame().shape
        (2, 7)
        """
        numbers = {k: getattr(self, k) for k in ("estimate", "se", "df", "p", "lower", "upper")}
        return make_frame({"name": text_array(self.names), **numbers}, None)


def _spread(record: FitRecord, columns: Array) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of these linear functions, and the degrees of freedom of each."""
    estimates, family = record.estimates, record.spec.family
    covariance = np.asarray(record.posterior.loadings(columns).covariance())
    scaled, ml = family is None or family.name == "gamma", isinstance(record.criterion, ML)
    # The error of sigma2, which the criteria profile out, is independent of all the others'.
    spare = np.inf if family else float(estimates.n - (not ml) * estimates.design.rank)
    if estimates.status == Status.EXACT_FIT or not (scaled or ml):
        return covariance, np.full(len(columns), spare)

    def quantities(moved: Estimates) -> Array:
        inside = replace(moved, limits=jax.tree.map(np.zeros_like, moved.limits))
        variances = (
            Posterior.of(inside).loadings(columns).variance() if scaled else np.ones(len(columns))
        )
        return np.stack([np.log(variances), columns @ moved.coefficients])

    rows = None if record.training is None else record.engine_rows()
    found = sensitivity(estimates, record.criterion, rows, record.tuned, quantities)
    of_variances, of_values = found.loadings.swapaxes(0, 1)
    if found.complete:
        covariance = of_values.T @ of_values
    df = 2 / (2 / spare + np.sum(of_variances**2, axis=0)) if scaled else np.inf
    return covariance, df + np.zeros(len(columns))


def coefficient_table(record: FitRecord, level: float) -> Coefficients:
    from scipy.special import stdtr, stdtrit

    require_likelihood(record, "coefficients()")
    level = positive(level, "level", below=1)
    names, columns, lost = coefficient_columns(record, as_in_r=True)
    estimate = np.where(lost, np.nan, columns @ record.estimates.coefficients)
    with jax.enable_x64(True), one_blas_thread(), np.errstate(all="ignore"):
        covariance, df = attended("Coefficients", lambda: _spread(record, columns), None, False)
        covariance = np.where(lost | lost[:, None], np.nan, covariance)
        df = np.where(lost, np.nan, df)
        se, finite = np.sqrt(covariance.diagonal()), np.minimum(df, 1e15)
        p, half = 2 * stdtr(finite, -abs(estimate / se)), se * stdtrit(finite, 0.5 + level / 2)
    limits = estimate - half, estimate + half
    return Coefficients(names, estimate, se, df, p, *limits, covariance, level)
