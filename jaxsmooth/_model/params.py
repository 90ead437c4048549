"""The tuning parameters, as users see them and as the engine holds them.

Users see `Params`. The engine holds one vector, `cov_params`, in the order of `Counts`.

The penalised coefficients are `L v` with penalty `|v|^2`, where L is the relative covariance
factor. The vector begins with the entries of L that stand for lambda and Sigma in (2.2), so an
infinite penalty is the ordinary point zero on L's diagonal. A dispersion is held as its square
root. Every other kind of parameter is the same in both forms.
"""

import dataclasses
from typing import Annotated

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.checks import as_real
from jaxsmooth._backend.tree import pytree
from jaxsmooth._backend.types import Array, Given
from jaxsmooth._model.design import Design, spans
from jaxsmooth._model.families.family import LEAST_DISPERSION
from jaxsmooth._model.kinds import Counts

FIRST_PARAM = 2  # among the numbers that fill L, the constants 0 and 1 precede the parameters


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


def noise_values(params: Params) -> Array:
    """The parameters of the noise, in the order of `Noise.values`."""
    return namespace(params).concatenate([params.correlation_length, params.log_sd])


def split(counts: Counts, vector: Array) -> Params:
    """A vector in the order of `cov_params`, cut by kind. Its values are not converted."""
    places = zip(counts._fields, spans(counts), strict=True)
    return Params(**{kind: vector[place] for kind, place in places})


def patterns(design: Design) -> list[Annotated[np.ndarray, "classes width width"]]:
    """For each grouping and class, where each entry of L stands in `System.entries`.

    That vector has 0, 1, the covariance parameters, and then the factor of each custom Sigma.
    """
    next_diagonal = FIRST_PARAM + design.counts.log_lambda
    next_below = next_diagonal + design.counts.log_sigma
    next_custom = FIRST_PARAM + design.n_params
    positions = []
    for grouping in design.groupings:
        if grouping.penalty is None:
            positions.append(grouping.pattern(next_diagonal, next_below))
            counts = grouping.counts
            next_diagonal += counts.log_sigma
            next_below += counts.cholesky
        else:
            width = grouping.width
            positions.append(next_custom + np.arange(width**2).reshape(1, width, -1))
            next_custom += width**2
    return positions


def factors(design: Design, cov_params: Array) -> list[Annotated[Array, "classes width width"]]:
    """The factor L of each grouping, or zeros if its Sigma is a user's function."""
    entries = namespace(cov_params).pad(cov_params, (FIRST_PARAM, 1))
    return [entries[np.minimum(pattern, len(entries) - 1)] for pattern in patterns(design)]


def variance_numbers(design: Design, pattern: np.ndarray) -> Annotated[np.ndarray, "classes width"]:
    """For each diagonal entry of a pattern, its position in `log_sigma`."""
    return pattern.diagonal(0, 1, 2) - FIRST_PARAM - len(design.pieces)


def neighbours(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """For each entry below a diagonal, the positions in `log_sigma` of its row and its column."""
    rows = [np.zeros(0, int)]
    columns = [np.zeros(0, int)]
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
    params = as_params(params)
    fields = {}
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
    """The engine's vector for `params`. The design must be at `params.theta`."""
    xp = namespace(design, n, params)
    relative_sds = xp.exp(-params.log_sigma / 2)
    _, columns = neighbours(design)
    converted = dataclasses.replace(
        params,
        log_lambda=xp.exp(-(params.log_lambda + xp.log(n) + design.log_units()) / 2),
        log_sigma=relative_sds,
        cholesky=params.cholesky * relative_sds[columns],
        log_dispersion=xp.exp(params.log_dispersion / 2),
    )
    return xp.concatenate([getattr(converted, kind) for kind in Counts._fields])


def from_cov_params(design: Design, n: Array, cov_params: Array) -> Params:
    """The inverse of `to_cov_params`."""
    xp = namespace(design, n, cov_params)
    parts = split(design.counts, cov_params)
    relative_sds = parts.log_sigma
    dispersion = parts.log_dispersion * parts.log_dispersion + LEAST_DISPERSION
    _, columns = neighbours(design)
    return dataclasses.replace(
        parts,
        log_lambda=-2 * xp.log(abs(parts.log_lambda)) - xp.log(n) - design.log_units(),
        log_sigma=-2 * xp.log(abs(relative_sds)),
        cholesky=parts.cholesky / relative_sds[columns],
        log_dispersion=xp.log(dispersion),
    )
