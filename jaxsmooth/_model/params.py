"""The tuning parameters, as users see them and as the engine holds them.

The engine holds one vector of roots. Coefficients are `L v` with penalty `|v|^2`. The roots of
lambda and Sigma are entries of L, so an infinite penalty is the ordinary point zero on its
diagonal. Custom parameters, theta and those of the noise follow them unchanged, and last come the
square root of a dispersion and the parameters of a user's likelihood.
"""

import dataclasses
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.checks import as_real
from jaxsmooth._backend.tree import pytree
from jaxsmooth._backend.types import Array, Given
from jaxsmooth._model.design import Counts, Design, spans
from jaxsmooth._model.families.family import LEAST_DISPERSION

FIRST_PARAM = 2  # the entries of L begin with the constants 0 and 1


def _none() -> Given:
    return dataclasses.field(default_factory=lambda: np.zeros(0))


@pytree
class Params:
    """Tuning parameters, each a 1-D array in the order of the model's terms and effects.

    log_lambda: the log of each lambda in (2.2), with roughness in x's own units.
    log_sigma: the log of Sigma's diagonal value, one entry for each variance.
    theta: the rate of each exponential spline that tunes it, in x's units.
    cholesky: for correlated effects, the entries below the diagonal of the unit triangular T in
        `inverse(Sigma) = T diag(exp(-log_sigma)) T'`, row by row. Slopes that come with an
        intercept are measured from the mean of their covariate.
    custom: the parameters of a user's own Sigma.
    correlation_length: for `ar1`, the time over which the correlation falls by a factor e, with
        the sign of phi: `phi = sign(length) exp(-1 / abs(length))`. Zero is no correlation.
    log_sd: for each `variance` in turn, the slope of the log sd in a number, or the log of each
        level's sd over the first level's.
    log_dispersion: the log of the dispersion of a gamma or a negative binomial response.
    likelihood: the parameters of a user's own likelihood, flat; those of a dict by sorted key.

    >>> import jaxsmooth as js, numpy as np
    >>> x = np.linspace(0, 6, 50)
    >>> y = np.sin(x) + 0.1 * np.cos(40 * x)  # a curve and a ripple
    >>> model = js.Model([js.cubic(x, k=10)])
    >>> print(f"{js.solve(model, y, js.Params(log_lambda=[20.0])).edf:.3f}")  # a straight line
    2.000
    """

    log_lambda: Given = _none()
    log_sigma: Given = _none()
    theta: Given = _none()
    cholesky: Given = _none()
    custom: Given = _none()
    correlation_length: Given = _none()
    log_sd: Given = _none()
    log_dispersion: Given = _none()
    likelihood: Given = _none()


class Stretches(NamedTuple):
    """A vector in the order of the roots, cut by the field of `Params` that each one stands for."""

    log_lambda: Array
    log_sigma: Array
    cholesky: Array
    custom: Array
    theta: Array
    correlation_length: Array
    log_sd: Array
    log_dispersion: Array
    likelihood: Array


def noise_values(params: Params) -> Array:
    return namespace(params).concatenate([params.correlation_length, params.log_sd])


def split(counts: Counts, vector: Array) -> Stretches:
    return Stretches(*(vector[span] for span in spans(counts)))


def patterns(design: Design) -> list[Annotated[np.ndarray, "classes width width"]]:
    """For each grouping and class, where each entry of L stands in `System.entries`."""
    counts = design.counts
    diagonal = FIRST_PARAM + counts.log_lambda
    below = diagonal + counts.log_sigma
    custom = FIRST_PARAM + design.n_params
    found = []
    for grouping in design.groupings:
        if grouping.penalty is None:
            found.append(grouping.pattern(diagonal, below))
            diagonal, below = diagonal + grouping.counts.log_sigma, below + grouping.counts.cholesky
        else:
            found.append(custom + np.arange(grouping.width**2).reshape(1, grouping.width, -1))
            custom += grouping.width**2
    return found


def factors(design: Design, cov_params: Array) -> list[Annotated[Array, "classes width width"]]:
    """L of each grouping; zeros for a user's own Sigma."""
    entries = namespace(cov_params).pad(cov_params, (FIRST_PARAM, 1))
    return [entries[np.minimum(pattern, len(entries) - 1)] for pattern in patterns(design)]


def variance_numbers(design: Design, pattern: np.ndarray) -> Annotated[np.ndarray, "classes width"]:
    """For the diagonal of a pattern, the positions in `log_sigma`."""
    return pattern.diagonal(0, 1, 2) - FIRST_PARAM - len(design.pieces)


def neighbours(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """For each entry below a diagonal, the variances of its row and of its column."""
    rows, columns = [np.zeros(0, int)], [np.zeros(0, int)]
    for grouping, pattern in zip(design.groupings, patterns(design), strict=True):
        if grouping.counts.cholesky:
            i, j = np.tril_indices(grouping.width, -1)
            variances = variance_numbers(design, pattern)
            rows.append(variances[:, i].ravel())
            columns.append(variances[:, j].ravel())
    return np.concatenate(rows), np.concatenate(columns)


def as_params(params: Params) -> Params:
    """`params` with every field a float array."""
    if not isinstance(params, Params):
        raise ValueError(f"params must be a jaxsmooth.Params, not {type(params).__name__}.")
    fields = vars(params).items()
    return Params(**{name: as_real(value, f"params.{name}") for name, value in fields})


def checked(design: Design, params: Params) -> Params:
    """`params` as float vectors of the lengths that the design needs."""
    params, fields = as_params(params), {}
    for name, count in design.counts._asdict().items():
        value = getattr(params, name)
        if value.ndim > 1 or value.size != count:
            raise ValueError(
                f"params.{name} must be a vector of length {count} for this model, "
                f"not shape {value.shape}."
            )
        fields[name] = value.reshape(count)
    return Params(**fields)


def to_cov_params(design: Design, n: Array, params: Params) -> Array:
    """The roots of `params`, for a design that is at `params.theta`."""
    xp = namespace(design, n, params)
    smooth = xp.exp(-(params.log_lambda + xp.log(n) + design.log_units()) / 2)
    spread = xp.exp(-params.log_sigma / 2)
    _, column = neighbours(design)
    below = params.cholesky * spread[column]
    plain = [params.custom, params.theta, noise_values(params)]
    family = [xp.exp(params.log_dispersion / 2), params.likelihood]
    return xp.concatenate([smooth, spread, below, *plain, *family])


def from_cov_params(design: Design, n: Array, cov_params: Array) -> Params:
    xp = namespace(design, n, cov_params)
    smooth, spread, below, custom, theta, length, log_sd, root, own = split(
        design.counts, cov_params
    )
    log_lambda = -2 * xp.log(abs(smooth)) - xp.log(n) - design.log_units()
    _, column = neighbours(design)
    cholesky = below / spread[column]
    log_sigma = -2 * xp.log(abs(spread))
    log_dispersion = xp.log(root * root + LEAST_DISPERSION)
    return Params(
        log_lambda, log_sigma, theta, cholesky, custom, length, log_sd, log_dispersion, own
    )
