"""A family from a user's log density.

Nothing is known of its shape, its units or its parameters, so starting values are found by trial.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxsmooth._backend.arrays import namespace, positive_or
from jaxsmooth._backend.checks import as_real
from jaxsmooth._backend.float64.snapshots import snapshot
from jaxsmooth._backend.host.calls import hosted
from jaxsmooth._backend.host.views import OnViews
from jaxsmooth._backend.loops import loop, stacked
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array, Flag, Scalar, Tree
from jaxsmooth._model.families.family import Family, Outcomes, log_mean
from jaxsmooth._model.families.terms import row_log_densities
from jaxsmooth._model.kinds import Counts

# The moves from `start` that are tried for each parameter.
_MOVES = np.r_[0.0, np.outer([1, 2, 4, 7, 11, 16, 22, 29, 37, 45], [-1, 1]).ravel()]
_MOVE_COST = 0.1  # what each unit of such a move must gain, in the log density of a row


@pytree
class Likelihood:
    """What `likelihood` returns."""

    function: Callable[[Array, Array, Tree], Scalar] = static()
    start: Tree


@hosted
def likelihood(f: Callable[[Array, Array, Tree], Scalar], start: Tree = None) -> Likelihood:
    """A family from `f(y, eta, params)`, the log density of one row, written in JAX.

    y is a float, or a vector if the response has several columns. `start` is a number, an array or
    a dict of those. f gets `params` in that form, and they are tuned with the penalties, without
    constraints: write a scale as its log. `Params.likelihood` holds them as one vector.

    >>> import jax.numpy as jnp, jaxsmooth as js
    >>> def normal(y, eta, log_sd):
    ...     return -0.5 * ((y - eta) / jnp.exp(log_sd)) ** 2 - log_sd
    >>> model = js.Model([js.linear([0, 1, 2, 3])], family=js.likelihood(normal, start=0.0))
    >>> solution = js.tune(model, [1, 4, 4, 7])
    >>> print(solution.fitted.round(3), f"{2.718282 ** (2 * solution.params.likelihood[0]):.3f}")
    [1.3 3.1 4.9 6.7] 0.900
    """
    if not callable(f):
        raise ValueError(f"f must be a function f(y, eta, params), not {f!r:.60}.")
    if isinstance(start, dict):
        arrays = {key: as_real(value, f"start[{key!r}]") for key, value in start.items()}
        return Likelihood(f, arrays)
    if start is None:
        start = np.zeros(0)
    return Likelihood(f, as_real(start, "start"))


@pytree
class UserFamily(Family):
    """A `Likelihood` whose function has been traced."""

    name = "likelihood"
    link = "identity"
    multivariate = True
    concave = False
    unitless = False

    density: Partial  # of one row's y and eta, and of the parameters as a vector
    start: Array

    @property
    def counts(self) -> Counts:
        return Counts(likelihood=self.start.shape[-1])

    def accepts(self, y: Array) -> Flag:
        return ~namespace(y).isnan(y).reshape(len(y), -1).any(1)

    def log_density(self, eta: Array, outcomes: Outcomes, params: Array) -> Array:
        def row(y: Array, eta: Array) -> Array:
            return self.density(y, eta, params)

        # A row without weight may lie where the density is not finite, so it gets no derivative.
        used = outcomes.weights > 0
        eta = jnp.where(used, eta, jax.lax.stop_gradient(eta))
        return jnp.where(used, outcomes.weights * jax.vmap(row)(outcomes.y, eta), 0.0)

    def _mean_log_density(self, outcomes: Outcomes, eta: Array, params: Array) -> Array:
        """It is minus infinity wherever it is not finite."""
        mean = row_log_densities(self, eta, outcomes, params).sum() / outcomes.total(1 + 0 * eta)
        return namespace(mean).where(abs(mean) < np.inf, mean, -np.inf)

    def level(self, outcomes: Outcomes, offset: Array) -> Array:
        """The best of three: zero, what suits an identity link, and what suits a log link."""
        xp = namespace(self, outcomes, offset)
        y = outcomes.y.reshape(len(offset), -1)[:, 0]
        y = xp.where(xp.isfinite(y), y, 0.0)
        ones = 1 + 0 * offset
        median = xp.nanmedian(xp.where(outcomes.weights * ones > 0, y - offset, np.nan))
        size = positive_or(outcomes.total(abs(y)) / outcomes.total(ones))
        levels = xp.stack([0 * size, median, xp.log(size) - log_mean(offset, outcomes)])

        def quality(level: Array) -> Array:
            return self._mean_log_density(outcomes, offset + level, self.start)

        return levels[xp.argmax(stacked(quality, levels))]

    def guess(self, outcomes: Outcomes, eta: Array, spent: Scalar, params: Array | None) -> Array:
        """The user's `start`, except for any parameter that is far off, as a scale may be."""
        if params is not None:
            return params
        count = self.counts.likelihood
        if not count:
            return self.start
        xp = namespace(self, outcomes, eta)

        def improved(index: Array | int, params: Array) -> Array:
            points = params + _MOVES[:, None] * (np.arange(count) == index)
            qualities = stacked(lambda point: self._mean_log_density(outcomes, eta, point), points)
            return points[xp.argmax(qualities - _MOVE_COST * abs(_MOVES))]

        return loop(count, improved, xp.asarray(self.start))


def traced_family(given: Likelihood, row_shape: tuple[int, ...]) -> UserFamily:
    """Trace the user's function for a row of y of this shape, with its parameters as one vector."""
    leaves, structure = jax.tree.flatten(given.start)
    edges = np.cumsum([0, *(leaf.size for leaf in leaves)])

    def row(y: Array, eta: Array, params: Array) -> Array:
        parts = (params[edges[i] : edges[i + 1]].reshape(x.shape) for i, x in enumerate(leaves))
        value = jnp.asarray(OnViews(given.function)(y, eta, jax.tree.unflatten(structure, parts)))
        if value.size != 1 or value.dtype != np.float64:
            raise ValueError(
                "A likelihood must return one float64, the log density of one row, not "
                f"{value.dtype} of shape {value.shape}."
            )
        return value.reshape(())

    arguments = [jax.ShapeDtypeStruct(shape, np.float64) for shape in (row_shape, (), edges[-1:])]
    start = namespace(leaves).concatenate([np.zeros(0), *(leaf.ravel() for leaf in leaves)])
    return UserFamily(snapshot(row, *arguments), start)
