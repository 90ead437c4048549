"""The natural cubic spline, and the exponential spline of Example 3.1.

The roughness of the first is the integral of `eta''(x)^2`. The second is a cubic spline in the
warped input `(1 - exp(-theta x)) / theta`.
"""

from typing import Annotated, NamedTuple, cast

from numpy.typing import ArrayLike

from jaxsmooth._backend.arrays import namespace, positive_or
from jaxsmooth._backend.bands import Band
from jaxsmooth._backend.checks import as_real, as_size
from jaxsmooth._backend.linalg import inverse_cholesky
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array
from jaxsmooth._model.bases import piecewise
from jaxsmooth._model.bases.crowding import graded
from jaxsmooth._model.bases.knots import affordable, default_size, place_knots
from jaxsmooth._model.bases.term import Margin, PenalizedBasis, Term, check_vector, single


def _saturation(z: Array) -> Array:
    """(1 - exp(-z)) / z, with its limit and derivatives at 0."""
    xp = namespace(z)
    near = xp.abs(z) < 1e-3
    safe = xp.where(near, 1.0, xp.maximum(z, -100.0))
    return xp.where(near, 1 - z / 2 * (1 - z / 3 * (1 - z / 4)), -xp.expm1(-safe) / safe)


class _Scale(NamedTuple):
    """x, or (1 - exp(-theta x)) / theta, mapped so that the knots span [0, 1]."""

    first: Array
    span: Array
    extent: Array | None = None  # theta times the span
    saturation: Array | None = None  # at that extent

    @classmethod
    def of(cls, knots: Array, theta: Array | None) -> "_Scale":
        first = knots[0]
        span = positive_or(knots[-1] - first)
        if theta is None:
            return cls(first, span)
        return cls(first, span, theta * span, _saturation(theta * span))

    def __call__(self, x: Array) -> Array:
        t = (x - self.first) / self.span
        if self.extent is None or self.saturation is None:
            return t
        return t * _saturation(self.extent * t) / self.saturation


@pytree
class CubicBasis(PenalizedBasis):
    """Natural cubic splines. The unpenalised line rises by one from the first knot to the last."""

    knots: Annotated[Array, "knots"]
    scale: _Scale
    apart: Annotated[Array, "knots"]  # with any that a steep warp presses to the last moved onto it
    scaled: Annotated[Array, "knots"]  # the same, mapped to [0, 1]
    transform: Annotated[Array, "_ penalized"]  # rows: each knot's value and second derivative
    log_unit: Array
    tunes_theta: bool = static()

    @classmethod
    def on(
        cls, knots: Array, theta: Array | None = None, tune: bool = False, grade: bool = True
    ) -> "CubicBasis":
        """The basis on sorted knots, of which only the last may repeat.

        `theta` warps x, and with `tune` it is a parameter. For `grade`, see `crowding`.
        """
        xp = namespace(knots, theta)
        scale = _Scale.of(knots, theta)
        apart = knots
        t = scale(knots)
        if theta is not None:
            pressed = t > 1 - 1e-12
            apart = xp.where(pressed, knots[-1], knots)
            t = xp.where(pressed, t[-1], t)

        # The second derivatives at the knots, of splines that are orthonormal in roughness.
        # They are zero at both ends, and a repeat of the last knot gets a column of zeros.
        distinct = (apart[1:-1] < knots[-1]) * 1.0
        curvature = xp.zeros((len(knots), 0))
        if len(distinct):
            penalty = piecewise.roughness(t)[1:-1, 1:-1] * distinct * distinct[:, None]
            penalty = penalty + xp.diag(1 - distinct)
            curvature = xp.pad(inverse_cholesky(penalty).T * distinct, ((1, 1), (0, 0)))

        log_span = xp.log(scale.span)
        if theta is not None:
            log_span += xp.log(scale.saturation) - theta * scale.first
        transform = piecewise.integrate(t, curvature)
        if grade and not tune:  # a tuned theta builds the basis at every step, so it must be cheap
            transform = graded(t, transform, sloped=True)
        return cls(knots, scale, apart, t, transform, -3 * log_span, tune)

    @property
    def n_unpenalized(self) -> int:
        return 1

    @property
    def span(self) -> Array:
        return self.scale.span

    def unpenalized(self, x: Array) -> Array:
        return self.scale(x)[:, None] - 0.5

    def band(self, x: Array) -> Band:
        cells = piecewise.find_cells(self.apart, x)
        return piecewise.local_band(self.scaled, cells, self.scale(x))


def knot_options(k: int | None, knots: ArrayLike | None) -> tuple[Array | None, int | None]:
    """The checked `(knots, k)` of a spline term."""
    if k is not None:
        if knots is not None:
            raise ValueError("Give k or knots, not both.")
        return None, as_size(k, "k", least=2)
    if knots is None:
        return None, None
    knots = as_real(knots, "knots")
    if knots.size < 2:
        raise ValueError("A spline needs at least two knots.")
    affordable(len(knots))
    return knots, None


def knot_count(k: int | None, n: int) -> int:
    """The number of knots for n rows: k or the default, but no more than n and at least two."""
    return affordable(max(min(k or default_size(n), n), 2))


def sorted_knots(x: Array, used: Array, knots: Array | None, k: int) -> Array:
    """The given knots, or else k among the values of x in use."""
    if knots is None:
        return place_knots(x, used, k)
    xp = namespace(x, used, knots)
    return xp.where(xp.isfinite(knots).all(), place_knots(knots, True, len(knots)), xp.nan)


def _build(
    x: Array, used: Array, knots: Array | None, theta: Array | None, k: int | None, tune: bool
) -> CubicBasis:
    check_vector(x, "a spline")
    return CubicBasis.on(sorted_knots(x, used, knots, knot_count(k, len(x))), theta, tune)


def cubic_options(margin: Margin) -> tuple[Array | None, int | None] | None:
    """The knots and the k that `cubic` was given, if it made this margin."""
    if margin.build is not _build or margin.arrays[1] is not None:
        return None
    return margin.arrays[0], cast(int | None, margin.options[0])


def cubic(x: ArrayLike, k: int | None = None, *, knots: ArrayLike | None = None) -> Term:
    """A natural cubic smoothing spline in x, penalised by the integral of eta''(x)^2.

    Its k knots spread over the distinct values of x; the default is `max(30, 10 n^(2/9))`. With k
    equal to the number of rows it is the exact smoothing spline (2.8), ties or not.

    >>> import jaxsmooth as js, numpy as np
    >>> x = np.linspace(0, 6, 50)
    >>> y = np.sin(x) + 0.1 * np.cos(40 * x)  # a curve and a ripple
    >>> solution = js.tune(js.Model([js.cubic(x, k=10)]), y)
    >>> print(solution.predict([np.pi / 2, 3 * np.pi / 2]).round(1))
    [ 1. -1.]
    """
    knots, k = knot_options(k, knots)
    return single(as_real(x, "x"), _build, (knots, None), (k, False))


def exponential(
    x: ArrayLike,
    k: int | None = None,
    *,
    knots: ArrayLike | None = None,
    theta: ArrayLike | None = None,
) -> Term:
    """The exponential spline of Example 3.1: a cubic spline in `(1 - exp(-theta x)) / theta`.

    theta >= 0 is tuned with the other parameters, unless given. Zero gives the cubic spline.

    >>> import jaxsmooth as js, numpy as np
    >>> x = np.linspace(0, 6, 50)
    >>> model = js.Model([js.exponential(x, k=10, theta=0.5)])
    >>> solution = js.solve(model, 1 - np.exp(-0.5 * x), js.Params(log_lambda=[0.0]))
    >>> print(solution.predict([100]).round(6))  # that curve has no penalty, and levels off
    [1.]
    """
    knots, k = knot_options(k, knots)
    given = as_real(0.0 if theta is None else theta, "theta")
    return single(as_real(x, "x"), _build, (knots, given), (k, theta is None))
