"""The covariance `sigma2 Omega` of the noise, and the whitening that makes the noise independent.

A noise model gives the engine the modified Cholesky decomposition `inverse(Omega) = T' D T`, with
the log determinant of Omega: see `Whitening`. D is diagonal. T has ones on its diagonal, and
subtracts from each row its regression on earlier rows. For unequal variances T is the identity, and
for AR(1) it has one more entry in each row. A block covariance would have one for each earlier row
of the block.

`Noise.whitening` computes that decomposition. The methods that whiten, colour and multiply by the
precision use nothing else of the model.
"""

import dataclasses
import itertools
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or, safe_sqrt, segment_sum
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array
from jaxsmooth._model.kinds import Counts
from jaxsmooth._model.noise.series import Series, Spacing, correlations, step_signs


@pytree
class VarianceTerm:
    """One term of the log sd: a slope in a number, or a contrast for each level but the first.

    `center` is the mean of these columns over the rows in use. So the log sd averages zero there,
    and adds nothing to `log det Omega`.
    """

    center: Annotated[Array, "_"]
    span: Array  # a change of a column that counts as large
    by_level: bool = static()

    @property
    def size(self) -> int:
        """The number of columns, and so of parameters."""
        return self.center.shape[-1]

    def columns(self, x: Array) -> Annotated[Array, "rows _"]:
        if not self.by_level:
            return x[:, None] - self.center
        indicators = x[:, None] == 1 + np.arange(self.size)
        return indicators - self.center

    def times(self, x: Array, coefficients: Array) -> Annotated[Array, "rows"]:
        """`columns(x) @ coefficients`, without forming the indicators of a factor."""
        if not self.by_level:
            return (x - self.center[0]) * coefficients[0]
        xp = namespace(self, x, coefficients)
        return xp.concatenate([np.zeros(1), coefficients])[x] - self.center @ coefficients


class NoiseRows(NamedTuple):
    """What a noise model needs to know about each row."""

    series: Series | None
    inputs: tuple[Annotated[Array, "rows"], ...]  # one for each `VarianceTerm`


class Whitening(NamedTuple):
    """`sqrt(weights) (row - shares * previous row)` has white noise of variance sigma2."""

    weights: Annotated[Array, "rows"]  # the diagonal of D
    shares: Annotated[Array, "rows"] | None  # minus the entries off T's diagonal, if it has any
    log_det: Array  # of Omega, without the part that comes from the weights that were given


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
        """The model with all its parameters at zero, where the noise is white."""
        noise = cls(spacing, variance_terms, np.zeros(0))
        return noise.at(namespace(spacing, variance_terms).zeros(sum(noise.counts)))

    # The parameters.

    def at(self, values: Array) -> "Noise":
        return dataclasses.replace(self, values=values)

    @property
    def counts(self) -> Counts:
        n_slopes = sum(term.size for term in self.variance_terms)
        return Counts(correlation_length=self.n_serial, log_sd=n_slopes)

    @property
    def valid(self) -> Array:
        """Whether the values give a covariance matrix."""
        finite = namespace(self).isfinite(self.values).all()
        if self.spacing is None:
            return finite
        return finite & ((self.length >= 0) | (self.spacing.whole > 0))

    # The correlation.

    @property
    def correlated(self) -> bool:
        """Whether Omega has entries off its diagonal, so that whitening combines rows."""
        return self.spacing is not None

    @property
    def n_serial(self) -> int:
        return int(self.spacing is not None)

    @property
    def length(self) -> Array:
        """The correlation length, which is zero without serial correlation."""
        return self.values[: self.n_serial].sum()

    @property
    def phi(self) -> Array:
        """The size of the correlation over one unit of time, with the sign over one step."""
        return correlations(self.length, np.ones(()), -1.0)[0]

    def signs(self, gaps: Array) -> Array:
        """The signs that the correlations over these gaps have if phi is negative."""
        step = 1.0 if self.spacing is None else self.spacing.step
        return step_signs(gaps, step)

    def correlations(self, gaps: Array) -> tuple[Array, Array]:
        """The correlation rho over each gap, and `1 - rho^2`."""
        return correlations(self.length, gaps, self.signs(gaps))

    # The variances.

    def slopes(self) -> list[Array]:
        """The parameters of each variance term."""
        sizes = (term.size for term in self.variance_terms)
        edges = itertools.accumulate(sizes, initial=self.n_serial)
        return [self.values[start:stop] for start, stop in itertools.pairwise(edges)]

    def log_sd(self, inputs: tuple[Array, ...], n: int) -> Annotated[Array, "rows"]:
        """The log of each row's sd over sigma, if the row has weight one."""
        log_sd = namespace(self).zeros(n)
        for term, x, slopes in zip(self.variance_terms, inputs, self.slopes(), strict=True):
            log_sd = log_sd + term.times(x, slopes)
        return log_sd

    # The whitening, and what follows from it.

    def whitening(self, rows: NoiseRows, weights: Array | None, n: int) -> Whitening:
        """The decomposition of Omega for n rows, whose variances are also divided by `weights`."""
        xp = namespace(self, rows, weights)
        inverse_sd = xp.exp(-self.log_sd(rows.inputs, n))
        if weights is not None:
            inverse_sd = inverse_sd * safe_sqrt(weights)
        if rows.series is None:
            return Whitening(inverse_sd**2, None, xp.zeros(()))
        rho, innovation_variance = self.correlations(rows.series.gaps)
        return Whitening(
            weights=inverse_sd**2 / innovation_variance,
            shares=rho * inverse_sd[rows.series.previous] / positive_or(inverse_sd),
            log_det=xp.log(innovation_variance).sum(),
        )

    def whitened(self, errors: Array, rows: NoiseRows, weights: Array | None) -> Array:
        """`sqrt(D) T errors`: each error less its prediction from the last, at variance sigma2."""
        whitening = self.whitening(rows, weights, len(errors))
        if rows.series is not None and whitening.shares is not None:
            previous_errors = namespace(whitening).asarray(errors)[rows.series.previous]
            errors = errors - whitening.shares * previous_errors
        return errors * safe_sqrt(whitening.weights)

    def colored(
        self, white: Annotated[Array, "_ rows"], rows: NoiseRows, weights: Array | None
    ) -> Array:
        """The inverse of `whitened`. The rows must be NumPy arrays, and all in use."""
        precisions, shares, _ = self.whitening(rows, weights, white.shape[1])
        errors = white * precisions**-0.5
        if rows.series is not None and shares is not None:
            previous = rows.series.previous
            while shares.any():  # each pass reaches twice as far back
                errors = errors + shares * errors[:, previous]
                shares = shares * shares[previous]
                previous = previous[previous]
        return errors

    def times_precision(self, matrix: Array, rows: NoiseRows, weights: Array | None) -> Array:
        """`matrix @ inverse(Omega)`, which is `matrix T' D T`."""
        n = matrix.shape[1]
        precisions, shares, _ = self.whitening(rows, weights, n)
        if rows.series is None or shares is None:
            return matrix * precisions
        previous = rows.series.previous
        weighted = (matrix - shares * matrix[:, previous]) * precisions
        return weighted - segment_sum((weighted * shares).T, previous, n).T
