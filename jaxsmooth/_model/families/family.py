"""The interface of a family: all that the package knows of a response that is not Gaussian.

A family gives the log density of y at the linear predictor eta, and at any parameters of the
family. Autodiff supplies the derivatives. The traits tell the rest of the package how to read,
test, report and simulate such a response.

The family's parameters are one vector, `params`, in the form in which the search moves them. For a
dispersion that is its square root, so that a dispersion of zero is an ordinary point.
"""

from collections.abc import Iterator
from typing import Annotated, ClassVar, NamedTuple

import numpy as np
from numpy.random import Generator

from jaxsmooth._backend.arrays import namespace, positive_or
from jaxsmooth._backend.types import Array, Flag, Scalar
from jaxsmooth._model.families.support import GivenResponse, Requirement
from jaxsmooth._model.kinds import Counts

LEAST_DISPERSION = 1e-16  # is added to every dispersion, so that none is ever zero
_RARE = 1e-3  # Pearson's residual of a count with a smaller variance is all chance


class Outcomes(NamedTuple):
    """The response, with the weights of its rows. One weight may stand for all rows."""

    y: Annotated[Array, "rows ..."]
    weights: Array

    def total(self, values: Annotated[Array, "rows"]) -> Array:
        """The weighted sum."""
        return (self.weights * values).sum()


def dispersion_of(params: Array) -> Array:
    """The dispersion, from the parameters of a family that has one."""
    return (params * params).sum() + LEAST_DISPERSION


class Family:
    """A distribution of the response, with its link.

    To be fitted, a family needs `name`, `link`, `log_density` and `level`. Residuals need
    `variance` and `cdf`, and simulation needs `draw`. One with a dispersion also needs `guess` and
    `dispersion_unit`, which `ScaleFamily` supplies. All else has a default.

    A method that is marked "For JAX" may use `jax.numpy`, and `by_rows` runs it on NumPy arrays.
    One marked "For NumPy" is never traced. The others must take both kinds of array.
    """

    name: ClassVar[str]
    link: str

    # The response

    # It is a whole number, so it has probabilities and not a density.
    discrete: ClassVar[bool] = False
    # It counts successes in trials. Then y has a column of each, and the mean is a probability.
    has_trials: ClassVar[bool] = False
    # The caller may give y as a matrix, with several numbers in each row.
    multivariate: ClassVar[bool] = False
    # A weight divides its row's dispersion. Otherwise it counts as so many repeats of the row.
    precision_weights: ClassVar[bool] = False

    # The dispersion

    has_dispersion: ClassVar[bool] = False
    # The dispersion measures all the noise, as a Gaussian's variance does. So tests are by F and
    # t, and a random effect for each row could not be told from it.
    estimates_scale: ClassVar[bool] = False
    # The name of the family that this one becomes if its dispersion vanishes.
    at_zero_dispersion: ClassVar[str | None] = None

    # The shape of the likelihood

    # The log density is concave in eta.
    concave: ClassVar[bool] = True
    # Eta is a logarithm or the like, so its size does not depend on the units of y.
    unitless: ClassVar[bool] = True
    # A row's density can be highest at an infinite eta, so the data can be separated.
    separable: ClassVar[bool] = True
    # The cost of a degree of freedom in GCV, unless the caller gives one.
    gcv_alpha: ClassVar[float] = 1.4
    # GCV divides by the observations less the degrees of freedom, so there must be more of them.
    gcv_has_pole: ClassVar[bool] = False

    # Words for messages

    # Why `accepts` refuses a value, as the `reason` of a `Requirement`.
    response_rule: ClassVar[str] = "a response of this family cannot take that value."
    # How else to say what a weight says, for a simulation, which cannot take repeats.
    instead_of_weights: ClassVar[str | None] = None

    @property
    def counts(self) -> Counts:
        return Counts(log_dispersion=int(self.has_dispersion))

    @property
    def gcv(self) -> "CrossValidated | None":
        """The parts of the family's GCV score, or None if it has no such score."""
        return None

    # Reading a response

    def accepts(self, y: Array) -> Flag:
        """Which rows hold a possible response."""
        return namespace(y).isfinite(y)

    def requirements(self, given: GivenResponse) -> Iterator[Requirement]:
        """The rules that a frame's response must keep, in the order in which they are checked."""
        yield Requirement("response", ~np.asarray(self.accepts(given.y)), self.response_rule)

    def observed(self, y: Array) -> Annotated[Array, "rows"]:
        """The response on the scale of the mean."""
        return y

    def observations(self, outcomes: Outcomes) -> Array:
        """How many observations each row stands for: its weight, times any trials."""
        return outcomes.weights

    def distances_from_limits(self, y: np.ndarray) -> dict[str, np.ndarray]:
        """For each limit that separation can drive the mean to, how far each row is from it.

        A key, such as "no events", describes a group of rows whose distances are all zero.
        """
        return {}

    # The likelihood

    def log_density(
        self, eta: Array, outcomes: Outcomes, params: Array
    ) -> Annotated[Array, "rows"]:
        """Each row's weighted log density, without its share of the `constant`. For JAX."""
        raise NotImplementedError

    def constant(self, outcomes: Outcomes) -> Scalar:
        """The share of the log likelihood that depends on no parameter."""
        return 0.0

    def best_eta(self, y: Array) -> Annotated[Array, "rows"] | None:
        """The eta of the saturated model, from which a deviance is measured, if known. For JAX."""
        return None

    # Starting values

    def level(self, outcomes: Outcomes, offset: Array) -> Array:
        """About the best constant to add to the offset, for a start."""
        raise NotImplementedError

    def guess(self, outcomes: Outcomes, eta: Array, spent: Scalar, params: Array | None) -> Array:
        """Roughly the best parameters at this eta, whose edf is the share `spent` of the rows.

        `params` is the previous guess. The first guess, at a constant eta, gets None.
        """
        return np.zeros(0)

    def dispersion_unit(self, outcomes: Outcomes) -> tuple[Scalar, bool]:
        """The square root of a dispersion that is as good as zero, and whether a fit may have it.

        If it may not, such a dispersion means that the model fits the data exactly.
        """
        raise NotImplementedError

    # The fitted distribution

    def variance(self, mean: Array, outcomes: Outcomes, dispersion: float) -> Array:
        """The variance of `observed`, given the weights."""
        raise NotImplementedError

    def excess_kurtosis(self, mean: np.ndarray, outcomes: Outcomes) -> np.ndarray:
        """That of one repeat of each row, for the test of overdispersion. For NumPy.

        It is NaN in a row whose residual cannot show overdispersion.
        """
        return np.full(len(mean), np.nan)

    def cdf(self, mean: Array, outcomes: Outcomes, dispersion: float) -> Array:
        """The probability of a response that is no higher than each row's. For NumPy."""
        raise NotImplementedError

    def limits(self, mean: Array, outcomes: Outcomes, dispersion: float) -> tuple[Array, Array]:
        """The limits of the cdf at each response, from the left and from the right. For NumPy."""
        at_most = self.cdf(mean, outcomes, dispersion)
        if not self.discrete:
            return at_most, at_most
        step = np.array([1.0, 0.0]) if self.has_trials else 1.0
        return self.cdf(mean, outcomes._replace(y=outcomes.y - step), dispersion), at_most

    def draw(
        self, mean: Annotated[Array, "rows"], outcomes: Outcomes, dispersion: float, rng: Generator
    ) -> Annotated[Array, "rows"]:
        """A new response for each row; with trials, the successes. For NumPy."""
        raise NotImplementedError

    def dispersion_remark(self, dispersion: float) -> str:
        """What a summary says beside the dispersion. It is 0 if the dispersion has vanished."""
        return ""


class CrossValidated(Family):
    """A family with the GCV score of R's gss: `(-log likelihood + alpha cost) / size`.

    The cost is a function of the trace `sum(v_i x_i' inverse(M) x_i)`, where v are the
    `gcv_weights`, x_i is a row of the design, and M is the penalised information.
    """

    @property
    def gcv(self) -> "CrossValidated":
        return self

    def size(self, outcomes: Outcomes) -> Array:
        """The number of observations."""
        raise NotImplementedError

    def omitted(self, outcomes: Outcomes) -> Scalar:
        """The constant that the score's log likelihood has beyond the sum of `log_density`."""
        return 0.0

    def gcv_weights(self, outcomes: Outcomes) -> Annotated[Array, "rows"]:
        raise NotImplementedError

    def misfit(self, eta: Array, outcomes: Outcomes) -> Annotated[Array, "rows"] | None:
        """Any other quantity that the cost sums over the rows. For JAX."""
        return None

    def cost(self, trace: Array, edf: Array, misfit: Scalar, size: Scalar) -> Array:
        raise NotImplementedError


def half_row(outcomes: Outcomes) -> Array:
    """Half the weight of one observation. A row of a weight above 1 stands for several."""
    return namespace(outcomes).minimum(outcomes.weights.mean(), 1.0) / 2


def log_mean(values: Array, outcomes: Outcomes) -> Array:
    """The log of the weighted mean of `exp(values)`, without overflow."""
    xp = namespace(values, outcomes)
    top = values.max()
    return top + xp.log(outcomes.total(xp.exp(values - top)) / outcomes.total(1 + 0 * values))


def count_kurtosis(cumulant_ratio: Scalar, variance: np.ndarray) -> np.ndarray:
    """A count's excess kurtosis, from its fourth cumulant over its variance. NaN if it is rare."""
    return np.where(variance > _RARE, cumulant_ratio / positive_or(variance), np.nan)
