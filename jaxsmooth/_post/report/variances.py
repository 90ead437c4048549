"""Profile likelihood intervals for the sds, the correlations and the parameters of the noise."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from statistics import NormalDist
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
from jaxsmooth._post.inference.names import class_names, variance_name
from jaxsmooth._post.report.table import source_notes
from jaxsmooth._post.uncertainty.local_likelihood import LocalLikelihood, local_likelihood_of
from jaxsmooth._post.uncertainty.profile import Goal, Region
from jaxsmooth._post.uncertainty.reml_refit import by_likelihood, in_engine
from jaxsmooth._solve.equations.estimates import Estimates

_BLUR = 0.3  # in u: below an sd of this size, its goal is like its square, and above, like its log
_NONE = 1e-2  # an sd below this share of that one is zero
_VAST = 25.0  # a variance on the scale of the link
_NO_MISFIT = 1.0  # a residual deviance; one success and one failure in a cell leave 2.8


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
    """A number to report, and a goal that rises with it."""

    name: str
    value: Goal
    goal: Goal
    ends: tuple[float, float]  # of all that it can be
    reads: Sequence[int] = ()  # these coordinates
    least: float = -np.inf  # any lower value stands for the lower end
    sds: tuple[int, ...] = ()  # of a correlation: how many quantities earlier they are


def _sd(name: str, near: LocalLikelihood, value: Goal, reads: Sequence[int]) -> _Quantity:
    small = near.center.copy()
    small[list(reads)] = _BLUR
    blur = value(small, float(near.estimates.sigma2) ** 0.5)

    def goal(u: Array, sigma: float) -> float:
        return float(np.log(np.hypot(value(u, sigma), blur)))

    return _Quantity(name, value, goal, (0.0, np.inf), reads, _NONE * blur)


def _correlation(
    name: str, near: LocalLikelihood, pair: Callable[[Array], Array], reads: Sequence[int]
) -> _Quantity:
    """That of two effects, whose rows of the factor of their covariance are `pair(u)`.

    It is the cosine of the angle between those rows. With an intercept far outside the data, as
    at the year 0, all of its range is within a hair of -1 or 1. So its goal is like Fisher's z,
    but blurred so that it stays finite.
    """

    def cosine_and_sine(u: Array) -> tuple[float, float]:
        first, second = (row / max(np.linalg.norm(row), 1e-150) for row in pair(u))
        cosine = float(np.clip(first @ second, -1.0, 1.0))
        return cosine, float(np.linalg.norm(first - cosine * second))

    variances = near.space.kind("log_sigma")
    regular = np.where(variances & (np.abs(near.center) < _BLUR), _BLUR, near.center)
    blur = max(cosine_and_sine(regular)[1], 1e-150)

    def goal(u: Array, _: float) -> float:
        cosine, sine = cosine_and_sine(u)
        return float(np.arcsinh(cosine / np.hypot(sine, blur)))

    return _Quantity(name, lambda u, _: cosine_and_sine(u)[0], goal, (-1.0, 1.0), reads)


def _effect_quantities(record: FitRecord, near: LocalLikelihood) -> Iterator[_Quantity]:
    spec, design = record.spec, record.estimates.design

    def factor(mix: Array, places: Array, u: Array) -> Array:
        return mix @ np.r_[0.0, 1.0, near.space.cov_params(u)][places]

    def sd(own: Callable[[Array], Array], j: int, u: Array, sigma: float) -> float:
        return sigma * float(np.linalg.norm(own(u)[j]))

    for effect, grouping, by_class in zip(
        spec.effects, design.groupings, patterns(design), strict=True
    ):
        names, mix = effect_names(spec, effect), np.asarray(grouping.uncentering())
        for group, places in zip(class_names(spec, effect), by_class, strict=True):
            own = partial(factor, mix, places)
            reads = [
                [p - FIRST_PARAM for p in places[row != 0].ravel() if p >= FIRST_PARAM]
                for row in mix
            ]
            for j, name in enumerate(names):
                label = f"sd({variance_name(effect, group, name)})"
                yield _sd(label, near, partial(sd, own, j), reads[j])
            pairs = combinations(range(len(names) * grouping.correlated), 2)
            for count, (i, j) in enumerate(pairs):
                label = f"corr({group} {names[i]}, {names[j]})"
                pair = partial(factor, mix[[i, j]], places)
                back = len(names) + count
                found = _correlation(label, near, pair, reads[i] + reads[j])
                yield found._replace(sds=(back - i, back - j))


def _logarithm(name: str, value: Goal, reads: Sequence[int]) -> _Quantity:
    return _Quantity(name, value, lambda u, sigma: np.log(value(u, sigma)), (0.0, np.inf), reads)


def _noise_quantities(record: FitRecord, near: LocalLikelihood) -> Iterator[_Quantity]:
    spec, noise = record.spec, record.estimates.design.noise
    # As the correlation goes to 1, sigma grows without end.
    serial = np.flatnonzero(near.space.kind("correlation_length") & near.movable).tolist()
    yield _logarithm("sigma", lambda _, sigma: sigma, serial)
    if noise is None or spec.noise is None:
        return
    first = record.estimates.design.counts.before_noise

    def at(u: Array) -> Noise:
        return replace(noise, values=near.space.cov_params(u)[first:])

    def level_sd(term: int, code: int, u: Array, sigma: float) -> float:
        log = noise.variance_terms[term].times(np.array([code]), at(u).slopes()[term])
        return sigma * float(np.exp(log[0]))

    def coordinate(index: int, u: Array, _: float) -> float:
        return float(u[index])

    def root(index: int, u: Array, _: float) -> float:
        return float(near.space.cov_params(u)[index])

    if noise.spacing is not None:
        signed = bool(noise.spacing.signed)
        yield _Quantity(
            "phi",
            lambda u, _: float(at(u).phi),
            lambda u, _: float(u[first] if signed else np.hypot(u[first], _BLUR)),
            (-1.0 * signed, 1.0),
            [first],
        )
    places = spans([len(spread.center) for spread in noise.variance_terms], first + noise.n_serial)
    for term, (margin, place) in enumerate(zip(spec.noise.variance_terms, places, strict=True)):
        reads = range(place.start, place.stop)
        if not noise.variance_terms[term].by_level:
            value, goal = partial(root, place.start), partial(coordinate, place.start)
            name = f"slope of log sigma in {margin.name}"
            yield _Quantity(name, value, goal, (-np.inf, np.inf), reads)
            continue
        for code, level in enumerate(spec.levels[margin.variables[0]]):
            name = f"sigma({margin.name} {label_text(level)})"
            yield _logarithm(name, partial(level_sd, term, code), [*reads, *serial])


def _quantities(record: FitRecord, near: LocalLikelihood) -> Iterator[_Quantity]:
    counts = record.estimates.design.counts
    yield from _effect_quantities(record, near)
    if record.spec.family is None:
        yield from _noise_quantities(record, near)
    elif counts.log_dispersion:
        place = counts.before_family
        root = _sd(
            "dispersion", near, lambda u, _: abs(float(near.space.cov_params(u)[place])), [place]
        )
        yield root._replace(value=lambda u, _: root.value(u, 1.0) ** 2, least=root.least**2)


def _limit(region: Region, own: _Quantity, upper: bool) -> float:
    """NaN if it was not found."""
    end = region.highest(own.goal if upper else lambda u, sigma: -own.goal(u, sigma))
    if not end.found:
        return np.nan
    value = own.value(end.u, end.sigma)
    if end.inside or (end.ceilings[list(own.reads)].any() and (upper or own.ends[0] < 0)):
        return own.ends[upper]
    return own.ends[0] if value < own.least else value


def _intervals(record: FitRecord, level: float) -> tuple[tuple[str, ...], np.ndarray]:
    near = local_likelihood_of(record)
    quantities, rows = list(_quantities(record, near)), list[tuple[float, float, float]]()
    region = Region(near, NormalDist().inv_cdf(0.5 + level / 2) ** 2)
    spanned = (near.space.upper == 0) & near.space.kind("log_sigma", "correlation_length")
    for own in quantities:
        estimate = own.value(near.center, float(record.estimates.sigma2) ** 0.5)
        near_zero = np.abs(near.center[list(own.reads)]) < _NONE**2 * _BLUR
        at_zero = np.isfinite(own.least) and near_zero.all()
        if spanned[list(own.reads)].any() or any(rows[-back][1] == 0 for back in own.sds):
            limits = own.ends  # an effect that may be absent may have any correlation
        elif not near.movable[list(own.reads)].all():
            limits = np.nan, np.nan
        else:
            limits = 0.0 if at_zero else _limit(region, own, False), _limit(region, own, True)
        estimate = 0.0 if at_zero or any(rows[-back][0] == 0 for back in own.sds) else estimate
        rows.append((estimate, min(limits[0], estimate), max(limits[1], estimate)))
    return tuple(own.name for own in quantities), np.reshape(rows, (-1, 3))


def _is_wholly_separated(estimates: Estimates) -> bool:
    """Whether separation leaves no rows to learn from, or is the work of the random effects.

    Otherwise, as with one cell that has no events, the other rows give the variances their limits.
    """
    if estimates.status != Status.SEPARATED:
        return False
    effects = estimates.fitted - estimates.eta
    return bool(estimates.rss < _NO_MISFIT or np.mean(effects**2) > _VAST)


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
    if (lost := np.isnan(rows).any(1)).any():
        warn(
            f"No limit was found for {listed(np.array(names, object)[lost])}, so it is NaN. The "
            "usual causes are a parameter at its ceiling, and the noise model of a fit from "
            "batches, which keeps no rows."
        )
    if (unbounded := np.isinf(rows).any(1)).any():
        warn(
            f"The data do not bound {listed(np.array(names, object)[unbounded])}, so a limit is "
            "infinite: the likelihood stays within reach of its maximum as far as the search goes."
        )
    (estimate, lower, upper), note = rows.T, " ".join(source_notes(record, source))
    return VarianceIntervals(names, estimate, lower, upper, level, note)
