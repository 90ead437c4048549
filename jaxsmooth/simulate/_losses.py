"""The losses and risks of section 4.

All three losses are `|P (fitted - eta - Z b)|^2 / n`. P is the identity for L1 (4.2), and projects
out every random effect for L2 (4.6), or the latent ones for L3 (4.10).
"""

from collections.abc import Callable

import numpy as np

from jaxsmooth._api.arrays.api import smoothing_matrix, tune
from jaxsmooth._api.arrays.dispatch import require_x64
from jaxsmooth._api.arrays.solution import Solution
from jaxsmooth._backend.arrays import namespace, positive_or, segment_sum
from jaxsmooth._backend.checks import as_real
from jaxsmooth._backend.host.calls import hosted
from jaxsmooth._backend.linalg import orthonormalizer
from jaxsmooth._backend.types import Array
from jaxsmooth._model.effects.curves import GroupCurves
from jaxsmooth._model.effects.grouping import Effect
from jaxsmooth._model.params import Params
from jaxsmooth.simulate._designs import Sample


def _weights(sample: Sample) -> Array:
    weights = sample.model.weights
    return np.ones(len(sample.y)) if weights is None else as_real(weights, "weights")


def _plain(effect: Effect | GroupCurves) -> Effect:
    if isinstance(effect, GroupCurves):
        raise ValueError("Of the losses and risks, only the loss L1 can take the effect curves.")
    return effect


def _columns(effect: Effect) -> Array:
    """Z, dense."""
    return effect.grouping.dense(effect.members.codes, effect.grouping.band(effect.members).values)


def _mean_square(sample: Sample, kind: int) -> Callable[[Array], Array]:
    """The function `|P errors|^2 / n` of a matrix whose columns are errors. Rows are weighted."""
    require_x64()
    if kind not in (1, 2, 3):
        raise ValueError(f"kind must be 1, 2 or 3, for L1, L2 or L3, not {kind!r}.")
    effects, weights = sample.model.effects, _weights(sample)
    if not set(sample.latent) <= set(range(len(effects))):
        raise ValueError(f"Sample.latent must hold positions below {len(effects)}.")
    hidden = [
        _plain(e) for i, e in enumerate(effects) if kind == 2 or (kind == 3 and i in sample.latent)
    ]
    xp, weights = namespace(sample), weights[:, None]
    used = weights > 0

    def projected(errors: Array) -> Array:
        if not hidden:
            return errors
        if len(hidden) == 1 and hidden[0].members.covariates is None:
            codes, count = hidden[0].members.codes, hidden[0].grouping.n_groups
            sizes = positive_or(segment_sum(weights, codes, count))
            return errors - (segment_sum(weights * errors, codes, count) / sizes)[codes]
        z = xp.concatenate([_columns(effect) for effect in hidden], axis=1)
        basis = z @ orthonormalizer(z.T @ (weights * z))
        return errors - basis @ (basis.T @ (weights * errors))

    def mean_square(errors: Array) -> Array:
        errors = namespace(errors, used).where(used, errors, 0.0)
        return (weights * projected(errors) ** 2).sum() / used.sum()

    return mean_square


@hosted
def loss(sample: Sample, solution: Solution, kind: int = 3) -> Array:
    """L1, L2 or L3 of a fit. L3 is L1 if no effect is latent, and L2 if all are.

    >>> import jax, jaxsmooth as js
    >>> with jax.enable_x64(True):
    ...     sample = js.simulate.real(jax.random.key(0), k=10)
    ...     solution = js.tune(sample.model, sample.y)
    ...     print(js.simulate.loss(sample, solution, 2) < js.simulate.loss(sample, solution, 1))
    True
    """
    return _mean_square(sample, kind)((solution.fitted - sample.mean)[:, None])


@hosted
def risk(sample: Sample, params: Params, kind: int = 3) -> Array:
    """R1, R2 or R3: the mean loss at fixed parameters and x, over b and the noise.

    It forms the n x n smoothing matrix.

    >>> import jax, jaxsmooth as js
    >>> with jax.enable_x64(True):
    ...     sample = js.simulate.real(jax.random.key(0), k=10)
    ...     curved, straight = js.Params([-12.0], [0.0]), js.Params([20.0], [0.0])
    ...     print(js.simulate.risk(sample, curved) < js.simulate.risk(sample, straight))
    True
    """
    effects, weights = [*map(_plain, sample.model.effects)], _weights(sample)
    if sample.model.noise:
        raise ValueError("A risk is a mean over white noise, so the model cannot have noise=.")
    if len(sample.covariances) != len(effects):
        raise ValueError("A risk needs Sample.covariances, one for each random effect.")
    mean_square, matrix = _mean_square(sample, kind), smoothing_matrix(sample.model, params)
    xp, n = namespace(matrix), len(matrix)
    bias = matrix - np.eye(n)
    eta = sample.eta if sample.model.offset is None else sample.eta - sample.model.offset
    total = mean_square(bias @ eta[:, None])
    total += sample.sigma2 * mean_square(matrix / xp.sqrt(positive_or(weights)))
    for effect, covariance in zip(effects, sample.covariances, strict=True):
        groups, width = effect.grouping.n_groups, effect.grouping.width
        errors = (bias @ _columns(effect)).reshape(n, groups, width)
        covariance = xp.broadcast_to(xp.asarray(covariance, float), (groups, width, width))
        other = xp.einsum("ngi,gij->ngj", errors, covariance)
        # tr(E' P E B) is an inner product, which two mean squares give.
        size = positive_or(abs(covariance).max())
        plus, minus = ((errors + sign * other / size).reshape(n, -1) for sign in (1, -1))
        total += size * (mean_square(plus) - mean_square(minus)) / 4
    return total


def oracle(sample: Sample, kind: int = 3) -> Solution:
    """The fit whose parameters minimise the loss. Its score is that loss.

    >>> import jax, jaxsmooth as js
    >>> with jax.enable_x64(True):
    ...     sample = js.simulate.real(jax.random.key(0), k=10)
    ...     by_gcv = js.simulate.loss(sample, js.tune(sample.model, sample.y))
    ...     print(js.simulate.oracle(sample).score < by_gcv)
    True
    """
    return tune(sample.model, sample.y, lambda solution: loss(sample, solution, kind))
