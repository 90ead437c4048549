"""W, the covariance of the noise over sigma2, and the whitening that undoes it."""

from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or, safe_sqrt, segment_sum
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array
from jaxsmooth._model.noise.series import Series, Spacing, correlations, step_signs


@pytree
class VarianceTerm:
    """One term of the log sd: a slope in a number, or a contrast for each level but the first.

    `center` is the mean of these columns over the rows in use. So the log sd averages zero there,
    and adds nothing to `log det W`.
    """

    center: Annotated[Array, "_"]
    span: Array  # a change of a column that counts as large
    by_level: bool = static()

    def columns(self, x: Array) -> Annotated[Array, "rows _"]:
        own = x[:, None] == 1 + np.arange(len(self.center)) if self.by_level else x[:, None]
        return own - self.center

    def times(self, x: Array, coefficients: Array) -> Annotated[Array, "rows"]:
        """`columns(x) @ coefficients`, without spelling out a factor."""
        if not self.by_level:
            return (x - self.center[0]) * coefficients[0]
        xp = namespace(self, x, coefficients)
        return xp.concatenate([np.zeros(1), coefficients])[x] - self.center @ coefficients


class NoiseRows(NamedTuple):
    series: Series | None
    inputs: tuple[Annotated[Array, "rows"], ...]  # one for each `Spread`


class Whitening(NamedTuple):
    """`sqrt(weights) (row - shares * previous row)` has white noise of variance sigma2."""

    weights: Annotated[Array, "rows"]
    shares: Annotated[Array, "rows"] | None
    log_det: Array  # of W, without the share of the weights that were given


@pytree
class Noise:
    """A model of the noise without its rows, at `values` of its parameters.

    Those are the correlation length, if there is a `spacing`, and then the slopes of the log sd.
    """

    spacing: Spacing | None
    variance_terms: tuple[VarianceTerm, ...]
    values: Annotated[Array, "_"]

    @classmethod
    def white(cls, spacing: Spacing | None, variance_terms: tuple[VarianceTerm, ...]) -> "Noise":
        count = (spacing is not None) + sum(len(spread.center) for spread in variance_terms)
        return cls(spacing, variance_terms, namespace(spacing, variance_terms).zeros(count))

    @property
    def n_serial(self) -> int:
        return int(self.spacing is not None)

    @property
    def length(self) -> Array:
        return self.values[: self.n_serial].sum()

    @property
    def phi(self) -> Array:
        """The size of the correlation over one unit of time, with the sign over one step."""
        return correlations(self.length, np.ones(()), -1.0)[0]

    def signs(self, gaps: Array) -> Array:
        """Those of the correlations over these gaps, if phi is negative."""
        return step_signs(gaps, 1.0 if self.spacing is None else self.spacing.step)

    def correlations(self, gaps: Array) -> tuple[Array, Array]:
        """The correlation over each gap, and one less its square."""
        return correlations(self.length, gaps, self.signs(gaps))

    @property
    def valid(self) -> Array:
        """Whether the values give a covariance matrix."""
        finite = namespace(self).isfinite(self.values).all()
        if self.spacing is None:
            return finite
        return finite & ((self.length >= 0) | (self.spacing.whole > 0))

    def slopes(self) -> list[Array]:
        """The values of each spread."""
        edges = np.cumsum([self.n_serial, *(len(spread.center) for spread in self.variance_terms)])
        return [
            self.values[a:b] for a, b in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True)
        ]

    def log_sd(self, inputs: tuple[Array, ...], n: int) -> Annotated[Array, "rows"]:
        """Over sigma, for rows of weight one."""
        terms = zip(self.variance_terms, inputs, self.slopes(), strict=True)
        return sum((own.times(x, slopes) for own, x, slopes in terms), namespace(self).zeros(n))

    def whitening(self, rows: NoiseRows, weights: Array | None, n: int) -> Whitening:
        xp = namespace(self, rows, weights)
        precision = xp.exp(-self.log_sd(rows.inputs, n))
        precision = precision if weights is None else precision * safe_sqrt(weights)
        if rows.series is None:
            return Whitening(precision**2, None, xp.zeros(()))
        rho, room = self.correlations(rows.series.gaps)
        shares = rho * precision[rows.series.previous] / positive_or(precision)
        return Whitening(precision**2 / room, shares, xp.log(room).sum())

    def times_precision(self, matrix: Array, rows: NoiseRows, weights: Array | None) -> Array:
        """`matrix @ inverse(W)`."""
        n = matrix.shape[1]
        own, shares, _ = self.whitening(rows, weights, n)
        if rows.series is None or shares is None:
            return matrix * own
        half = (matrix - shares * matrix[:, rows.series.previous]) * own
        return half - segment_sum((half * shares).T, rows.series.previous, n).T

    def whitened(self, errors: Array, rows: NoiseRows, weights: Array | None) -> Array:
        """Each row's error less what the one before foretells, scaled to variance sigma2."""
        own = self.whitening(rows, weights, len(errors))
        if rows.series is not None and own.shares is not None:
            errors = errors - own.shares * namespace(own).asarray(errors)[rows.series.previous]
        return errors * safe_sqrt(own.weights)

    def colored(
        self, white: Annotated[Array, "_ rows"], rows: NoiseRows, weights: Array | None
    ) -> Array:
        """The errors that are these when `whitened`. For NumPy rows, all of them in use."""
        own, shares, _ = self.whitening(rows, weights, white.shape[1])
        errors = white * own**-0.5
        if rows.series is not None and shares is not None:
            previous = rows.series.previous
            while shares.any():  # each pass reaches twice as far back
                errors = errors + shares * errors[:, previous]
                shares, previous = shares * shares[previous], previous[previous]
        return errors
