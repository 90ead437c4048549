"""The periodic cubic spline, whose roughness is the integral of `eta''(x)^2` over one period."""

from typing import Annotated

from numpy.typing import ArrayLike

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.bands import Band
from jaxsmooth._backend.checks import as_real
from jaxsmooth._backend.linalg import inverse_cholesky
from jaxsmooth._backend.ties import TIE
from jaxsmooth._backend.tree import pytree
from jaxsmooth._backend.types import Array, Flag, Scalar
from jaxsmooth._model.bases import piecewise
from jaxsmooth._model.bases.crowding import graded
from jaxsmooth._model.bases.cubic import knot_count, knot_options
from jaxsmooth._model.bases.knots import place_knots
from jaxsmooth._model.bases.term import PenalizedBasis, Term, check_vector, single


def phase(x: Array, origin: Scalar, period: Scalar) -> Array:
    """The share of a period since `origin`. A hair short of a whole turn counts as none."""
    turns = (x - origin) / period
    return turns - namespace(turns).floor(turns + TIE)


@pytree
class PeriodicBasis(PenalizedBasis):
    """Periodic cubic splines with mean zero. Only the constant goes unpenalised."""

    origin: Array
    period: Array
    phases: Annotated[Array, "_"]  # of the knots, and a closing 1
    transform: Annotated[Array, "_ penalized"]
    log_unit: Array

    @classmethod
    def on(cls, phases: Array, origin: Array, period: Array) -> "PeriodicBasis":
        """The basis on knots at these sorted phases, of which only the last may repeat."""
        xp = namespace(phases, origin, period)
        k = len(phases)
        distinct = xp.concatenate([xp.ones(1, bool), phases[1:] > phases[:-1]])
        t = xp.append(xp.where(distinct, phases - phases[0], 1.0), 1.0)
        # Repeated knots and the closing one all stand for the first, a period later.
        wrap = xp.eye(k)[xp.append(xp.arange(k) * distinct, 0)]
        penalty = wrap.T @ piecewise.roughness(t) @ wrap
        whitener = inverse_cholesky(penalty + xp.diag(1.0 - distinct)) * distinct[:, None]
        # The slope comes back to where it began only if f'' integrates to zero.
        drift = whitener @ penalty.sum(1)
        closed = whitener - drift[:, None] * (drift @ whitener) / (drift @ drift)
        transform = graded(t, piecewise.integrate(t, wrap @ closed.T), sloped=False)
        return cls(origin + phases[0] * period, period, t, transform, -3 * xp.log(period))

    @property
    def n_unpenalized(self) -> int:
        return 0

    def unpenalized(self, x: Array) -> Array:
        return namespace(x).zeros((len(x), 0))

    def band(self, x: Array) -> Band:
        t = phase(x, self.origin, self.period)
        return piecewise.local_band(self.phases, piecewise.find_cells(self.phases, t), t)


def _build(
    x: Array, used: Array, knots: Array | None, period: Array, k: int | None
) -> PeriodicBasis:
    check_vector(x, "a periodic spline")
    xp = namespace(x, used, knots)
    points = x
    counted: Flag = used
    if knots is None:
        k = knot_count(k, len(x))
    else:
        points = knots
        counted = True
        k = len(knots)
    origin = xp.min(xp.where(counted, points, xp.max(points)))
    phases = place_knots(phase(points, origin, period), counted, k)
    return PeriodicBasis.on(phases, origin, period)


def periodic(
    x: ArrayLike, k: int | None = None, *, period: ArrayLike, knots: ArrayLike | None = None
) -> Term:
    """A cubic smoothing spline that repeats every `period`; the penalty covers one period.

    >>> import jaxsmooth as js, numpy as np
    >>> x = np.linspace(0, 6, 50)
    >>> y = np.sin(x) + 0.1 * np.cos(40 * x)  # a curve and a ripple
    >>> solution = js.tune(js.Model([js.periodic(x, k=10, period=2 * np.pi)]), y)
    >>> print(solution.predict([1, 1 + 20 * np.pi]).round(1))
    [0.8 0.8]
    """
    knots, k = knot_options(k, knots)
    return single(as_real(x, "x"), _build, (knots, as_real(period, "period")), (k,))
