"""Profile likelihood intervals for the sds, the correlations and the parameters of the noise.

The interval of a quantity is its range over the region in which the deviance stays within a
chi-square quantile, on one degree of freedom, of its minimum. `uncertainty/profile.py` finds such a
range. This module lists the quantities of a model, each as a function of sigma and of u, the
unit-free coordinates in which the fit searched for its parameters.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxsmooth._backend.checks import positive
from jaxsmooth._backend.progress import attended
from jaxsmooth._backend.types import Array, Frame
from jaxsmooth._backend.warn import warn
from jaxsmooth._fit.status import Status
from jaxsmooth._frames.data.display import Cells, Printed, cells_of
from jaxsmooth._frames.data.export import make_frame
from jaxsmooth._frames.data.text import label_text, listed, text_array
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec.encoding import effect_names
from jaxsmooth._model.design import spans
from jaxsmooth._model.noise.covariance import Noise
from jaxsmooth._model.params import FIRST_PARAM, patterns
from jaxsmooth._post.inference.intervals import normal_multiplier
from jaxsmooth._post.inference.names import class_names, variance_name
from jaxsmooth._post.report.table import source_notes
from jaxsmooth._post.uncertainty.local_likelihood import LocalLikelihood, local_likelihood_of
from jaxsmooth._post.uncertainty.profile import Goal, Region
from jaxsmooth._post.uncertainty.reml_refit import by_likelihood, in_engine
from jaxsmooth._solve.equations.estimates import Estimates

_SMALL = 0.3  # in u: the goal of an sd is like its square below this size, and like its log above
_NEGLIGIBLE = 1e-2  # an sd below this share of that small size is reported as zero
# Signs that a separated fit has nothing left to estimate its variances from.
_VAST_VARIANCE = 25.0  # of the fitted random effects, on the scale of the link
_NO_MISFIT = 1.0  # a residual deviance; one success and one failure in a cell would leave 2.8


@dataclass(frozen=True, eq=False, repr=False)
class VarianceIntervals(Printed):
    """Each sd, correlation and noise parameter, with its profile likelihood interval.

    A lower limit of 0 says that the data allow an effect to be absent, and an infinite limit that
    they set no bound. `note` says where the numbers come from, if not the fit.

    >>> import jaxsmooth as js
    >>> data = {"g": [*"aabbcc"], "y": [1, 3, 4, 6, 7, 9]}
    >>> table = js.fit("y ~ (1 | g)", data, criterion="reml").variance_intervals()
    >>> table.names, table.lower.round(1)
    (('sd(g)', 'sigma'), array([0. , 0.8]))
    """

    names: tuple[str, ...]
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float
    note: str

    def _columns(self) -> dict[str, np.ndarray]:
        numbers = {name: getattr(self, name) for name in ("estimate", "lower", "upper")}
        return {"name": text_array(self.names), **numbers}

    def _cells(self) -> Cells:
        return cells_of(self._columns())

    def _notes(self) -> Sequence[str]:
        return [f"{100 * self.level:g}% profile likelihood intervals. {self.note}".strip()]

    def to_frame(self) -> Frame:
        """The columns name, estimate, lower and upper.

        >>> import jaxsmooth as js
        >>> fit = js.fit("y ~ x", {"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]})
        >>> fit.variance_intervals().to_frame().shape
        (1, 4)
        """
        return make_frame(self._columns(), None)


class _Quantity(NamedTuple):
    """A number to report, as a function `value(u, sigma)`.

    The search for its limits pushes `goal` instead, which rises with the value, but is smooth and
    has a scale near 1.
    """

    name: str
    value: Goal
    goal: Goal
    ends: tuple[float, float]  # the least and the most that the value can be
    coordinates: Sequence[int] = ()  # those of u that it depends on
    negligible: float = -np.inf  # any lower value is reported as the lower end
    sds: tuple[str, ...] = ()  # for a correlation, the names of the sds of its two effects


class _Interval(NamedTuple):
    estimate: float
    lower: float
    upper: float


def _sd(name: str, local: LocalLikelihood, value: Goal, coordinates: Sequence[int]) -> _Quantity:
    """A quantity that can be zero. Its goal is `log(hypot(sd, small_sd))`, which stays finite."""
    small_u = local.center.copy()
    small_u[list(coordinates)] = _SMALL
    small_sd = value(small_u, float(local.estimates.sigma2) ** 0.5)

    def goal(u: Array, sigma: float) -> float:
        return float(np.log(np.hypot(value(u, sigma), small_sd)))

    return _Quantity(name, value, goal, (0.0, np.inf), coordinates, _NEGLIGIBLE * small_sd)


def _positive(name: str, value: Goal, coordinates: Sequence[int]) -> _Quantity:
    """A quantity that cannot be zero. Its goal is its log."""

    def goal(u: Array, sigma: float) -> float:
        return np.log(value(u, sigma))

    return _Quantity(name, value, goal, (0.0, np.inf), coordinates)


def _correlation(
    name: str, local: LocalLikelihood, pair: Callable[[Array], Array], coordinates: Sequence[int]
) -> _Quantity:
    """The correlation of two effects, whose rows of the covariance factor are `pair(u)`.

    It is the cosine of the angle between those rows. With an intercept far outside the data, as at
    the year 0, its whole interval is very close to -1 or 1. So its goal is Fisher's z, which is
    `arcsinh(cosine / sine)`, with the sine kept away from zero so that the goal stays finite.
    """

    def cosine_and_sine(u: Array) -> tuple[float, float]:
        first, second = (row / max(np.linalg.norm(row), 1e-150) for row in pair(u))
        cosine = float(np.clip(first @ second, -1.0, 1.0))
        return cosine, float(np.linalg.norm(first - cosine * second))

    is_small_sd = local.space.kind("log_sigma") & (np.abs(local.center) < _SMALL)
    _, nonsingular_sine = cosine_and_sine(np.where(is_small_sd, _SMALL, local.center))
    least_sine = max(nonsingular_sine, 1e-150)

    def value(u: Array, _: float) -> float:
        return cosine_and_sine(u)[0]

    def goal(u: Array, _: float) -> float:
        cosine, sine = cosine_and_sine(u)
        return float(np.arcsinh(cosine / np.hypot(sine, least_sine)))

    return _Quantity(name, value, goal, (-1.0, 1.0), coordinates)


def _covariance_quantities(
    record: FitRecord, local: LocalLikelihood, index: int, group: str, pattern: np.ndarray
) -> Iterator[_Quantity]:
    """The sds and the correlations of one covariance matrix of the effect with this index.

    `pattern` gives each cell of its factor as a position in `[0, 1, *cov_params]`.
    """
    effect = record.spec.effects[index]
    grouping = record.estimates.design.groupings[index]
    names = effect_names(record.spec, effect)
    uncentering = np.asarray(grouping.uncentering())

    def factor_rows(rows: int | list[int], u: Array) -> Array:
        """Rows of the relative covariance factor, for covariates that are not centred."""
        entries = np.r_[0.0, 1.0, local.space.cov_params(u)]
        return uncentering[rows] @ entries[pattern]

    def sd(j: int, u: Array, sigma: float) -> float:
        return sigma * float(np.linalg.norm(factor_rows(j, u)))

    def coordinates(j: int) -> list[int]:
        positions = pattern[uncentering[j] != 0].ravel()
        return [position - FIRST_PARAM for position in positions if position >= FIRST_PARAM]

    sd_names = [f"sd({variance_name(effect, group, name)})" for name in names]
    for j, sd_name in enumerate(sd_names):
        yield _sd(sd_name, local, partial(sd, j), coordinates(j))
    if not grouping.correlated:
        return
    for i, j in combinations(range(len(names)), 2):
        name = f"corr({group} {names[i]}, {names[j]})"
        pair = partial(factor_rows, [i, j])
        correlation = _correlation(name, local, pair, coordinates(i) + coordinates(j))
        yield correlation._replace(sds=(sd_names[i], sd_names[j]))


def _noise_quantities(record: FitRecord, local: LocalLikelihood) -> Iterator[_Quantity]:
    """The sigma of a Gaussian fit, and the parameters of any noise model."""
    spec = record.spec
    noise = record.estimates.design.noise
    # Every noise sd depends on the serial correlation: as that goes to 1, they grow without end.
    serial = np.flatnonzero(local.space.kind("correlation_length") & local.movable).tolist()
    yield _positive("sigma", lambda _, sigma: sigma, serial)
    if noise is None:
        return
    first = record.estimates.design.counts.before_noise

    def noise_at(u: Array) -> Noise:
        return replace(noise, values=local.space.cov_params(u)[first:])

    def level_sd(term: int, code: int, u: Array, sigma: float) -> float:
        log_sd = noise.variance_terms[term].times(np.array([code]), noise_at(u).slopes()[term])
        return sigma * float(np.exp(log_sd[0]))

    def coordinate(index: int, u: Array, _: float) -> float:
        return float(u[index])

    def cov_param(index: int, u: Array, _: float) -> float:
        return float(local.space.cov_params(u)[index])

    def phi(u: Array, _: float) -> float:
        return float(noise_at(u).phi)

    def unsigned_phi_goal(u: Array, _: float) -> float:
        return float(np.hypot(u[first], _SMALL))

    if noise.spacing is not None and noise.spacing.signed:
        yield _Quantity("phi", phi, partial(coordinate, first), (-1.0, 1.0), [first])
    elif noise.spacing is not None:
        yield _Quantity("phi", phi, unsigned_phi_goal, (0.0, 1.0), [first])
    places = spans([len(term.center) for term in noise.variance_terms], first + noise.n_serial)
    for index, (margin, place) in enumerate(zip(spec.variance_terms, places, strict=True)):
        coordinates = range(place.start, place.stop)
        if noise.variance_terms[index].by_level:
            for code, level in enumerate(spec.levels[margin.variables[0]]):
                name = f"sigma({margin.name} {label_text(level)})"
                yield _positive(name, partial(level_sd, index, code), [*coordinates, *serial])
        else:
            yield _Quantity(
                name=f"slope of log sigma in {margin.name}",
                value=partial(cov_param, place.start),
                goal=partial(coordinate, place.start),
                ends=(-np.inf, np.inf),
                coordinates=coordinates,
            )


def _dispersion(local: LocalLikelihood, index: int) -> _Quantity:
    """A family's dispersion. It is the square of a parameter that is searched for like an sd."""

    def square_root(u: Array, _: float) -> float:
        return abs(float(local.space.cov_params(u)[index]))

    def dispersion(u: Array, sigma: float) -> float:
        return square_root(u, sigma) ** 2

    as_sd = _sd("dispersion", local, square_root, [index])
    return as_sd._replace(value=dispersion, negligible=as_sd.negligible**2)


def _quantities(record: FitRecord, local: LocalLikelihood) -> Iterator[_Quantity]:
    spec = record.spec
    design = record.estimates.design
    for index, by_class in enumerate(patterns(design)):
        for group, pattern in zip(class_names(spec, spec.effects[index]), by_class, strict=True):
            yield from _covariance_quantities(record, local, index, group, pattern)
    if spec.family is None:
        yield from _noise_quantities(record, local)
    elif design.counts.log_dispersion:
        yield _dispersion(local, design.counts.before_family)


def _limit(region: Region, quantity: _Quantity, upper: bool) -> float:
    """The upper or the lower limit of a quantity. It is NaN if the search did not find it."""

    def goal(u: Array, sigma: float) -> float:
        return quantity.goal(u, sigma) if upper else -quantity.goal(u, sigma)

    extreme = region.highest(goal)
    if not extreme.found:
        return np.nan
    least, most = quantity.ends
    # If a coordinate went as far as the search can go, the data set no bound on that side. The
    # exception is the lower limit of a positive quantity, which a ceiling does not take to zero.
    at_ceiling = extreme.ceilings[list(quantity.coordinates)].any()
    if extreme.inside or (at_ceiling and (upper or least < 0)):
        return most if upper else least
    value = quantity.value(extreme.u, extreme.sigma)
    return least if value < quantity.negligible else value


def _interval(
    local: LocalLikelihood, region: Region, quantity: _Quantity, sds: list[_Interval]
) -> _Interval:
    """`sds` has the intervals of the sds that a correlation goes with."""
    coordinates = list(quantity.coordinates)
    near_zero = np.abs(local.center[coordinates]) < _NEGLIGIBLE**2 * _SMALL
    at_zero = np.isfinite(quantity.negligible) and near_zero.all()
    if at_zero or any(sd.estimate == 0 for sd in sds):
        estimate = 0.0
    else:
        estimate = quantity.value(local.center, float(local.estimates.sigma2) ** 0.5)
    # The search gives no range to a variance whose columns the fixed terms span.
    unidentified = (local.space.upper == 0) & local.space.kind("log_sigma", "correlation_length")
    may_be_absent = any(sd.lower == 0 for sd in sds)  # such an effect may have any correlation
    if unidentified[coordinates].any() or may_be_absent:
        lower, upper = quantity.ends
    elif not local.movable[coordinates].all():
        lower = upper = np.nan
    else:
        lower = 0.0 if at_zero else _limit(region, quantity, upper=False)
        upper = _limit(region, quantity, upper=True)
    return _Interval(estimate, min(lower, estimate), max(upper, estimate))


def _intervals(record: FitRecord, level: float) -> tuple[tuple[str, ...], np.ndarray]:
    """The names, and a row with the estimate and the limits for each."""
    local = local_likelihood_of(record.bare)
    quantities = list(_quantities(record, local))
    region = Region(local, normal_multiplier(level) ** 2)
    rows = []
    by_name: dict[str, _Interval] = {}
    for quantity in quantities:
        interval = _interval(local, region, quantity, [by_name[name] for name in quantity.sds])
        by_name[quantity.name] = interval
        rows.append(interval)
    return tuple(quantity.name for quantity in quantities), np.reshape(rows, (-1, 3))


def _is_wholly_separated(estimates: Estimates) -> bool:
    """Whether separation leaves no rows to learn from, or is the work of the random effects.

    Otherwise, as with one cell that has no events, the other rows give the variances their limits.
    """
    if estimates.status != Status.SEPARATED:
        return False
    random_part = estimates.fitted - estimates.eta
    return bool(estimates.rss < _NO_MISFIT or np.mean(random_part**2) > _VAST_VARIANCE)


def _warn_of_missing_limits(names: np.ndarray, rows: np.ndarray) -> None:
    not_found = np.isnan(rows).any(1)
    if not_found.any():
        warn(
            f"No limit was found for {listed(names[not_found])}, so it is NaN. The usual causes "
            "are a parameter at its ceiling, and the noise model of a fit from batches, which "
            "keeps no rows."
        )
    unbounded = np.isinf(rows).any(1)
    if unbounded.any():
        warn(
            f"The data do not bound {listed(names[unbounded])}, so a limit is infinite: the "
            "likelihood stays within reach of its maximum as far as the search goes."
        )


def variance_table(record: FitRecord, level: float) -> VarianceIntervals:
    level = positive(level, "level", below=1)
    if not record.tuned and record.estimates.design.n_params:
        raise ValueError("The variances were given in params=, so they have no intervals.")
    source = by_likelihood(record)
    status = Status(int(source.estimates.status))
    if status == Status.EXACT_FIT or _is_wholly_separated(source.estimates):
        raise ValueError(f"The variances of this fit have no intervals. {status.message}")
    with in_engine(source.estimates.design):
        names, rows = attended("Profiling", lambda: _intervals(source, level), None, False)
    _warn_of_missing_limits(np.array(names, object), rows)
    estimate, lower, upper = rows.T
    note = " ".join(source_notes(record, source))
    return VarianceIntervals(names, estimate, lower, upper, level, note)
