"""The result of `tune` and `solve`."""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from jaxsmooth._api.arrays.dispatch import run
from jaxsmooth._api.arrays.origin import Origin
from jaxsmooth._api.arrays.precision import is_single, unrounded
from jaxsmooth._api.arrays.prediction import NewEffects, Wanted, predict_at
from jaxsmooth._api.arrays.tests import Tests, tests_of
from jaxsmooth._backend.checks import as_array
from jaxsmooth._backend.host.calls import hosted_methods
from jaxsmooth._backend.tree import pytree
from jaxsmooth._backend.types import Array
from jaxsmooth._model.effects.grouping import Groups
from jaxsmooth._solve.equations.estimates import Estimates, fitted_dispersion, values_at


@hosted_methods
@pytree
class Solution(Estimates):
    """A fitted model.

    params, score: the tuning parameters, and the criterion there.
    edf, rss, sigma2, n: tr A, the weighted residual sum of squares, (5.2), and rows with weight.
    fitted, eta: for each row, `eta(x) + Z b` and `eta(x)`, both with any offset. With a built-in
        family, `fitted` is the mean, while `eta` stays on the scale of the link.
    effects: for each random effect, its estimates, groups x width.
    covariances: for each random effect, `sigma2 inverse(Sigma)`, classes x width x width.
    status, converged: a code of `Status`, and whether the numbers are the optimum.
    limits: 1 where a parameter is at its simple limit (an infinite penalty, theta or phi at 0),
        -1 where it is at the other end of its range, and 0 in between.
    identified: whether the data determine `sigma2`, and each entry of the `covariances`, if tuned.
    aliased: for each unpenalised column, whether it was left out because earlier ones span it.
    noise: with a noise model, its `phi`, each row's `sd`, and whether they are `identified`.
    whitened_residuals: with a noise model, the residuals made independent with variance one; zero
        where the weight is. `rss` is their sum of squares times `sigma2`.

    With a family, `rss` is the deviance, or minus twice the sum of a user's log density, and
    `sigma2` is 1. The remaining fields belong to the engine.

    >>> import jaxsmooth as js
    >>> solution = js.tune(js.Model([js.linear([0, 1, 2, 3])]), [1, 4, 4, 7])
    >>> print(solution.fitted, f"{solution.edf:.1f} {solution.sigma2:.1f}")
    [1.3 3.1 4.9 6.7] 2.0 0.9
    """

    digits: Estimates | None = None  # with x64 off: what predictions read, as `Wide` arrays
    origin: Origin | None = None

    @property
    def dispersion(self) -> Array:
        """That of a gamma or a negative binomial response, and for any other `sigma2`.

        >>> import jaxsmooth as js
        >>> print(f"{js.tune(js.Model([js.linear([0, 1, 2, 3])]), [1, 4, 4, 7]).dispersion:.1f}")
        0.9
        """
        return fitted_dispersion(self)

    def predict(
        self, *inputs: ArrayLike, effects: NewEffects = None, scale: str = "response"
    ) -> Array:
        """eta at new points: one array for each input of the model's terms, in their order.

        `effects` adds random effects. Build them as for the model, on the new rows; None leaves
        one out, and a negative code is a new group. A row gives NaN if an input is invalid,
        or if columns are `aliased` and the data cannot determine its value. With a built-in family
        it is the mean, without any offset, unless `scale="link"`.

        >>> import jaxsmooth as js
        >>> solution = js.tune(js.Model([js.linear([0, 1, 2, 3])]), [1, 4, 4, 7])
        >>> print(solution.predict([0, 10]))
        [ 1.3 19.3]
        """
        return predict_at(self, inputs, effects, scale, Wanted.VALUES)

    def standard_error(
        self, *inputs: ArrayLike, effects: NewEffects = None, scale: str = "response"
    ) -> Array:
        """The posterior standard deviation of `predict`, at the tuned parameters.

        For a mean, it is that of eta times the link's slope.

        >>> import jaxsmooth as js
        >>> solution = js.tune(js.Model([js.linear([0, 1, 2, 3])]), [1, 4, 4, 7])
        >>> print(solution.standard_error([1.5]).round(3))  # sqrt(0.9 / 4)
        [0.474]
        """
        return predict_at(self, inputs, effects, scale, Wanted.ERRORS)

    def covariance(
        self, *inputs: ArrayLike, effects: NewEffects = None, scale: str = "response"
    ) -> Array:
        """The posterior covariance matrix of `predict`, whose diagonal is `standard_error` squared.

        >>> import jaxsmooth as js
        >>> solution = js.tune(js.Model([js.linear([0, 1, 2, 3])]), [1, 4, 4, 7])
        >>> print(solution.covariance([0, 3]).round(2))
        [[ 0.63 -0.18]
         [-0.18  0.63]]
        """
        return predict_at(self, inputs, effects, scale, Wanted.COVARIANCE)

    def tests(self) -> Tests:
        """The F tests of `Fit.tests`: arrays `statistic`, `df`, `df_residual` and `p`, by term.

        A model from a formula has the terms of that formula. Otherwise each term of the model is
        one, and so is each main effect and interaction of a `product`. The criterion must be `REML`
        or `ML`. A fit that failed has NaN. The tests have no derivative.

        >>> import jaxsmooth as js
        >>> solution = js.tune(js.Model([js.linear([0, 1, 2, 3])]), [1, 4, 4, 7], js.REML())
        >>> print(solution.tests().p.round(3))
        [0.051]
        """
        return tests_of(unrounded(self), self.origin, self.edf, is_single(self.edf))

    def evaluate(
        self, inputs: Sequence[Array], groups: Groups | None = None, n: int | None = None
    ) -> Array:
        """eta at valid inputs, plus the effects of `groups`. A model with no inputs needs `n`.

        >>> import jaxsmooth as js, numpy as np
        >>> solution = js.tune(js.Model([js.linear([0, 1, 2, 3])]), [1, 4, 4, 7])
        >>> print(solution.evaluate([np.array([0.0, 10.0])]))
        [ 1.3 19.3]
        """
        arrays = [*map(as_array, inputs)]
        return run(_evaluate, (n,), unrounded(self), arrays, groups, single=is_single(self.edf))


def _evaluate(
    n: int | None, estimates: Estimates, inputs: Sequence[Array], groups: Groups | None
) -> Array:
    return values_at(estimates, inputs, groups, n)


def as_solution(estimates: Estimates) -> Solution:
    return Solution(**vars(estimates))
