"""The losses and risks of Gu and Ma's section 4.

All three losses are `|P (fitted - eta - Z b)|^2 / n`. P is the identity for L1 (4.2). It projects
out the columns of every random effect for L2 (4.6), and those of the latent ones for L3 (4.10). A
risk is the expectation of a loss over b and the noise.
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


def _without_curves(effect: Effect | GroupCurves) -> Effect:
    if isinstance(effect, GroupCurves):
        raise ValueError("Of the losses and risks, only the loss L1 can take the effect curves.")
    return effect


def _dense_z(effect: Effect) -> Array:
    """The effect's columns of Z, as a dense matrix."""
    band = effect.grouping.band(effect.members)
    return effect.grouping.dense(effect.members.codes, band.values)


def _projected_out(sample: Sample, kind: int) -> list[Effect]:
    """The effects whose columns P removes, in the loss of this kind."""
    if kind not in (1, 2, 3):
        raise ValueError(f"kind must be 1, 2 or 3, for L1, L2 or L3, not {kind!r}.")
    effects = sample.model.effects
    if not set(sample.latent) <= set(range(len(effects))):
        raise ValueError(f"Sample.latent must hold positions below {len(effects)}.")
    if kind == 1:
        return []
    if kind == 2:
        return [_without_curves(effect) for effect in effects]
    return [_without_curves(effect) for i, effect in enumerate(effects) if i in sample.latent]


def _mean_square(sample: Sample, kind: int) -> Callable[[Array], Array]:
    """The function `|P errors|^2 / n`, summed over the columns of `errors`. Rows are weighted."""
    require_x64()
    removed = _projected_out(sample, kind)
    xp = namespace(sample)
    weights = _weights(sample)[:, None]
    used = weights > 0

    def projected(errors: Array) -> Array:
        if not removed:
            return errors
        if len(removed) == 1 and removed[0].members.covariates is None:
            # For one set of intercepts, P subtracts each group's weighted mean.
            codes = removed[0].members.codes
            n_groups = removed[0].grouping.n_groups
            group_weights = positive_or(segment_sum(weights, codes, n_groups))
            group_means = segment_sum(weights * errors, codes, n_groups) / group_weights
            return errors - group_means[codes]
        z = xp.concatenate([_dense_z(effect) for effect in removed], axis=1)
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
    effects = [_without_curves(effect) for effect in sample.model.effects]
    weights = _weights(sample)
    if sample.model.noise:
        raise ValueError("A risk is a mean over white noise, so the model cannot have noise=.")
    if len(sample.covariances) != len(effects):
        raise ValueError("A risk needs Sample.covariances, one for each random effect.")
    mean_square = _mean_square(sample, kind)
    smoother = smoothing_matrix(sample.model, params)
    xp = namespace(smoother)
    n = len(smoother)

    # With A the smoothing matrix, the error is (A - I) eta + A noise + (A - I) Z b. Its three terms
    # are uncorrelated, so their mean squares add.
    bias = smoother - np.eye(n)
    eta = sample.eta if sample.model.offset is None else sample.eta - sample.model.offset
    total = mean_square(bias @ eta[:, None])
    total += sample.sigma2 * mean_square(smoother / xp.sqrt(positive_or(weights)))
    for effect, covariance in zip(effects, sample.covariances, strict=True):
        groups = effect.grouping.n_groups
        width = effect.grouping.width
        errors = (bias @ _dense_z(effect)).reshape(n, groups, width)
        covariance = xp.broadcast_to(xp.asarray(covariance, float), (groups, width, width))
        # With E = (A - I) Z and B the covariance of b, this term is tr(E' P E B) / n. That is the
        # inner product of E and E B, which is (|E + E B|^2 - |E - E B|^2) / 4. B is scaled to
        # unit size first, so that the difference keeps its digits.
        scale = positive_or(abs(covariance).max())
        times_covariance = xp.einsum("ngi,gij->ngj", errors, covariance) / scale
        plus = mean_square((errors + times_covariance).reshape(n, -1))
        minus = mean_square((errors - times_covariance).reshape(n, -1))
        total += scale * (plus - minus) / 4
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
