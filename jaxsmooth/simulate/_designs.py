"""The simulation designs of Gu and Ma's section 5.

A design is any function from a JAX key to a `Sample`. In these three, `y = eta(x) + Z b + noise`,
where x is uniform on [0, 1], and b holds the normal intercepts of subjects, of clusters, or of
both. *Real* effects are to be estimated, as a subject's is. *Latent* ones only model correlation,
and are left out of the loss.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth._api.arrays.dispatch import require_x64
from jaxsmooth._api.arrays.model import Model
from jaxsmooth._backend.checks import as_size
from jaxsmooth._backend.host.calls import hosted
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array, Given, Scalar
from jaxsmooth._model.bases.cubic import cubic
from jaxsmooth._model.effects.grouped import intercepts
from jaxsmooth._model.effects.grouping import Effect


@pytree
class Sample:
    """One simulated data set, `y = mean + noise`, with the truth behind it.

    eta, mean: the true `eta(x)` and `eta(x) + Z b` of each row.
    sigma2: the noise variance, which U_alpha and the risks need.
    covariances: for each of the model's effects, the true covariance of a group's effects, as
        groups x width x width or anything that broadcasts to it. Only the risks need them.
    latent: the positions of the model's effects that are latent; the rest are real.

    >>> import jax, jaxsmooth as js
    >>> with jax.enable_x64(True):
    ...     sample = js.simulate.real(jax.random.key(0), sigma2=0.0)
    ...     print((sample.y == sample.mean).all())
    True
    """

    model: Model
    y: Given
    eta: Given
    mean: Given
    sigma2: Given
    covariances: tuple[Given, ...] = ()
    latent: tuple[int, ...] = static(default=())


def _sine(x: Array) -> Array:
    return 3 * jnp.sin(2 * jnp.pi * x)


def _blocks(n: int, count: int, name: str) -> np.ndarray:
    """Group codes that split n rows into `count` consecutive runs of nearly equal length."""
    if as_size(count, name) > as_size(n, "n"):
        raise ValueError(f"{count} {name} cannot be filled from {n}.")
    return np.arange(n) * count // n


def _variances(values: Scalar | Sequence[float], name: str) -> Array:
    """The values as an array, checked not to be negative unless they are traced."""
    if not isinstance(values, jax.core.Tracer) and not np.all(np.asarray(values) >= 0):
        raise ValueError(f"{name} must not be negative or NaN, not {values}.")
    return jnp.asarray(values, float)


def _subjects(codes: np.ndarray, count: int, variance: Scalar) -> tuple[Effect, Array]:
    """The intercepts of subjects, and the variance that they share."""
    return intercepts(codes, count), _variances(variance, "subject_variance")


def _clusters(codes: np.ndarray, variances: Array | Sequence[float]) -> tuple[Effect, Array]:
    """The intercepts of clusters, and the separate variance of each."""
    count = len(variances)
    effect = intercepts(codes, count, by=np.arange(count), n_classes=count)
    return effect, _variances(variances, "cluster_variances")


def _draw(
    key: Array,
    curve: Callable[[jax.Array], Scalar],
    sigma2: Scalar,
    k: int | None,
    effects: Sequence[tuple[Effect, Array]],
    latent: tuple[int, ...],
) -> Sample:
    """One sample of a model with these random intercepts, each paired with its variances."""
    require_x64()
    (n,) = {len(effect.members.codes) for effect, _ in effects}
    n_groups = [effect.grouping.n_groups for effect, _ in effects]

    # One draw serves x, the noise and every effect, as each call of the generator compiles slowly.
    uniform = jax.random.uniform(key, (2 * n + sum(n_groups),), minval=2.0**-53)
    x = uniform[:n]
    normal = jax.scipy.special.ndtri(uniform[n:])
    noise, *standard_effects = jnp.split(normal, np.cumsum([n, *n_groups[:-1]]))

    eta = jnp.broadcast_to(curve(x), (n,))
    mean = eta
    for (effect, variance), standard in zip(effects, standard_effects, strict=True):
        b = jnp.sqrt(variance) * standard
        mean = mean + b[effect.members.codes]
    sigma2 = _variances(sigma2, "sigma2")
    y = mean + jnp.sqrt(sigma2) * noise

    n_knots = n if k is None else k
    model = Model([cubic(x, k=n_knots)], [effect for effect, _ in effects])
    covariances = tuple(variance.reshape(-1, 1, 1) for _, variance in effects)
    return Sample(model, y, eta, mean, sigma2, covariances, latent)


@hosted
def real(
    key: jax.Array,
    *,
    n: int = 100,
    subjects: int = 10,
    subject_variance: Scalar = 0.25,
    sigma2: Scalar = 0.25,
    curve: Callable[[jax.Array], Scalar] = _sine,
    k: int | None = None,
) -> Sample:
    """Section 5.1: x is uniform on [0, 1], and each subject has a real random intercept.

    The curve is `3 sin(2 pi x)` unless given. The model has k knots; by default, one at every x.

    >>> import jax, jaxsmooth as js
    >>> with jax.enable_x64(True):
    ...     sample = js.simulate.real(jax.random.key(0), n=60, subjects=6)
    >>> sample.y.shape, sample.latent
    ((60,), ())
    """
    subject_effect = _subjects(_blocks(n, subjects, "subjects"), subjects, subject_variance)
    return _draw(key, curve, sigma2, k, [subject_effect], latent=())


@hosted
def latent(
    key: jax.Array,
    *,
    n: int = 100,
    cluster_variances: Array | Sequence[float] = (0.25, 0.09),
    sigma2: Scalar = 0.25,
    curve: Callable[[jax.Array], Scalar] = _sine,
    k: int | None = None,
) -> Sample:
    """Section 5.2: each cluster has a latent intercept, with a variance of its own.

    >>> import jax, jaxsmooth as js
    >>> with jax.enable_x64(True):
    ...     sample = js.simulate.latent(jax.random.key(0))
    >>> len(sample.model.effects), sample.latent
    (1, (0,))
    """
    cluster_effect = _clusters(_blocks(n, len(cluster_variances), "clusters"), cluster_variances)
    return _draw(key, curve, sigma2, k, [cluster_effect], latent=(0,))


@hosted
def mixture(
    key: jax.Array,
    *,
    n: int = 100,
    subjects: int = 10,
    subject_variance: Scalar = 0.25,
    cluster_variances: Array | Sequence[float] = (0.25, 0.09),
    sigma2: Scalar = 0.25,
    curve: Callable[[jax.Array], Scalar] = _sine,
    k: int | None = None,
) -> Sample:
    """Section 5.3: real subjects, nested in latent clusters.

    >>> import jax, jaxsmooth as js
    >>> with jax.enable_x64(True):
    ...     sample = js.simulate.mixture(jax.random.key(0))
    >>> len(sample.model.effects), sample.latent
    (2, (1,))
    """
    subject_of_row = _blocks(n, subjects, "subjects")
    subject_effect = _subjects(subject_of_row, subjects, subject_variance)
    cluster_of_subject = _blocks(subjects, len(cluster_variances), "clusters")
    cluster_effect = _clusters(cluster_of_subject[subject_of_row], cluster_variances)
    return _draw(key, curve, sigma2, k, [subject_effect, cluster_effect], latent=(1,))
