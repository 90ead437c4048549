"""The base of families that estimate a scale, as a Gaussian model estimates its variance.

The defaults suit a continuous response with variance `dispersion V(mean) / weight`.
"""

from jaxsmooth._backend.arrays import namespace, positive_or
from jaxsmooth._backend.types import Array, Scalar
from jaxsmooth._model.families.family import LEAST_DISPERSION, Family, Outcomes
from jaxsmooth._model.families.links import eta_at, mean_at


class ScaleFamily(Family):
    """A subclass needs only `name`, `link`, `log_density`, `variance`, `cdf` and `draw`."""

    has_dispersion = True
    estimates_scale = True
    precision_weights = True
    separable = False

    def best_eta(self, y: Array) -> Array:
        return eta_at(self.link, y)

    def level(self, outcomes: Outcomes, offset: Array) -> Array:
        total_weight = outcomes.total(1 + 0 * offset)
        mean = outcomes.total(outcomes.y) / total_weight
        return eta_at(self.link, mean) - outcomes.total(offset) / total_weight

    def unit_deviances(self, eta: Array, outcomes: Outcomes) -> Array:
        """Each row's deviance at a weight and dispersion of 1, or else its Pearson's square."""
        mean = mean_at(self.link, eta)
        unweighted = outcomes._replace(weights=1 + 0 * eta)
        return (outcomes.y - mean) ** 2 / self.variance(mean, unweighted, 1.0)

    def guess(self, outcomes: Outcomes, eta: Array, spent: Scalar, params: Array | None) -> Array:
        """The deviance over its degrees of freedom."""
        xp = namespace(outcomes, eta)
        n_rows = ((outcomes.weights > 0) + 0 * eta).sum()
        deviance = outcomes.total(self.unit_deviances(eta, outcomes))
        dispersion = deviance / positive_or(n_rows * (1 - spent))
        return xp.sqrt(xp.maximum(dispersion, 0.0))[None]

    def dispersion_unit(self, outcomes: Outcomes) -> tuple[Scalar, bool]:
        return LEAST_DISPERSION**0.5, False
