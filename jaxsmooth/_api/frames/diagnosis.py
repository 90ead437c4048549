"""Turns the status of a fit into an error or a warning, and gathers the other warnings.

Each message names the terms and the columns as the user wrote them.
"""

from collections.abc import Iterator
from itertools import compress, islice

import numpy as np

from jaxsmooth._api.frames.laplace_notes import laplace_notes
from jaxsmooth._api.frames.noise_notes import gcv_notes, noise_bounds, noise_notes
from jaxsmooth._api.frames.population_notes import population_notes
from jaxsmooth._api.frames.separation import separation_note
from jaxsmooth._api.frames.spline_notes import spline_notes
from jaxsmooth._api.frames.variance_notes import slope_notes, variance_notes
from jaxsmooth._fit.status import Status
from jaxsmooth._frames.data.text import listed
from jaxsmooth._frames.spec.encoding import family_of, inputs, unpenalized_names
from jaxsmooth._frames.spec.spec import MarginSpec, RowReader, Spec, Values
from jaxsmooth._model.families.links import mean_at
from jaxsmooth._post.inference.names import piece_names
from jaxsmooth._post.inference.response import link_for
from jaxsmooth._solve.criteria import GCV, UBRE, Criterion
from jaxsmooth._solve.equations.estimates import Estimates, values_at

_MANY_LEVELS = 10
_STEPS = 8  # at which a curve is looked at, from one knot to the next


def _tells_noise_from_effects(spec: Spec, criterion: Criterion) -> bool:
    """Whether enough is known of a row's noise to tell it from a random intercept of that row."""
    family = family_of(spec)
    if family is None:
        return spec.weights is not None or spec.noise is not None or isinstance(criterion, UBRE)
    binary = spec.family is not None and bool(spec.family.labels)
    return not (family.estimates_scale or binary)


def refuse_lone_rows(spec: Spec, n: int, criterion: Criterion) -> None:
    """Refuse a random intercept whose groups are single rows, if it would be just more noise."""
    if _tells_noise_from_effects(spec, criterion):
        return
    for effect in spec.effects:
        if effect.n_groups == n and not effect.slopes and effect.by is None:
            raise ValueError(
                f"Every group of {effect.name} is a single row, so its random effect cannot be "
                "told from the noise. Remove it, or group by a column whose labels repeat."
            )


def raise_on_failure(spec: Spec, estimates: Estimates) -> None:
    status = Status(int(estimates.status))
    if status == Status.TOO_FEW_ROWS:
        rank = int(estimates.design.rank)
        n = int(estimates.n)
        remedy = status.message if n > rank else "It needs more rows than that. Remove terms."
        raise ValueError(
            f"The model has {rank:,} unpenalised coefficients, too many for {n:,} rows. {remedy}"
        )
    if status in (Status.BAD_INPUT, Status.SINGULAR):
        raise ValueError(f"{spec.formula.strip()[:200]} could not be fitted. {status.message}")


def _swing(spec: Spec, estimates: Estimates, margin: MarginSpec) -> float | None:
    """The curve's most extreme value, if it overshoots between two knots; or else None.

    It overshoots if it passes both its values at those knots and the response's range, by over half
    that range. Other numbers are held at their means, and a few levels of the factors are tried.
    """
    assert margin.knots is not None
    x = np.linspace(margin.knots[:-1], margin.knots[1:], _STEPS, axis=1)
    response = spec.numbers[spec.response]
    slack = (response.upper - response.lower) / 2
    factors = (m.variables[0] for m in spec.margins if m.kind == "factor")
    count = min(max((len(spec.levels[name]) for name in factors), default=1), _MANY_LEVELS)
    level = np.repeat(np.arange(count), x.size)
    numbers = {name: np.full(len(level), number.mean) for name, number in spec.numbers.items()}
    numbers[margin.variables[0]] = np.tile(x.ravel(), count)
    codes = {name: level % len(levels) for name, levels in spec.levels.items()}
    eta = values_at(estimates, inputs(spec, Values(len(level), numbers, codes)))
    offset = sum(spec.numbers[name].mean for name in spec.offsets)
    curve = np.asarray(mean_at(link_for(spec), np.asarray(eta) + offset)).reshape(-1, _STEPS)
    ends = curve[:, [0, -1]]
    top = np.maximum(ends.max(1, keepdims=True), response.upper)
    bottom = np.minimum(ends.min(1, keepdims=True), response.lower)
    excess = np.maximum(curve - top, bottom - curve)
    return float(curve.flat[excess.argmax()]) if 0 < slack < excess.max() else None


def _curve_notes(spec: Spec, estimates: Estimates) -> Iterator[str]:
    """A large theta squeezes the later knots together, and the spline can then overshoot."""
    response = spec.numbers[spec.response]
    family = estimates.design.family
    if family is not None and family.has_trials:  # its mean is a probability, which is bounded
        return
    for margin in spec.margins:
        if margin.kind != "exp":
            continue
        value = _swing(spec, estimates, margin)
        if value is not None:
            yield (
                f"Between its knots {margin.name} swings to {value:.3g}, though {spec.response} "
                f"runs from {response.lower:.3g} to {response.upper:.3g}. Trust the curve only at "
                "the data. Give a smaller theta=, or use the cubic spline."
            )


def _at_ceiling(spec: Spec, estimates: Estimates) -> str:
    """The names of the effects that have a variance at its bound."""
    limits = iter(estimates.limits.log_sigma)
    counts = (grouping.counts.log_sigma for grouping in estimates.design.groupings)
    bound = [min(islice(limits, count)) < 0 for count in counts]
    return " and ".join(effect.name for effect in compress(spec.effects, bound))


def _at_bounds(spec: Spec, estimates: Estimates) -> Iterator[str]:
    """Each parameter that ended at a bound of the search, with any remedy."""
    limits = estimates.limits
    design = estimates.design
    for name, limit in zip(piece_names(spec, design), limits.log_lambda, strict=True):
        if limit < 0:
            yield (
                f"The lambda of {name} is at its floor, so the curve may be too smooth. If its "
                "values lie in tight clusters or far apart, transform them to spread evenly."
            )
    for index, limit in zip(design.theta_bases, limits.theta, strict=True):
        if limit < 0:
            yield f"The theta of {spec.margins[index].name} is at its ceiling."
    names = _at_ceiling(spec, estimates)
    if names:
        yield (
            f"The variance of {names} is at its ceiling. Make groups that differ so vastly a fixed "
            "factor."
        )
    if (limits.log_dispersion < 0).any():
        yield "The dispersion is at its ceiling."
    yield from noise_bounds(spec, estimates)


def _status_note(spec: Spec, estimates: Estimates) -> str:
    status = Status(int(estimates.status))
    names = _at_ceiling(spec, estimates)
    if status == Status.EXACT_FIT and names:
        return (
            f"{status.message} Beyond the other terms, {spec.response} is constant within the "
            f"groups of {names}. Fit one row for each, without that random effect."
        )
    if status != Status.AT_BOUND:
        return status.message
    causes = list(_at_bounds(spec, estimates))
    if spec.weights is not None and estimates.moments.drowned(estimates.design):
        causes = ["A few weights dwarf the rest. Cap them."]
    if not causes:
        return status.message
    return " ".join(["A bound of the search limits the fit.", *causes])


def _vast_variance_notes(spec: Spec, estimates: Estimates, criterion: Criterion) -> Iterator[str]:
    """For a variance at its ceiling in a fit whose status is otherwise sound."""
    names = _at_ceiling(spec, estimates)
    if names:
        yield (
            f"{type(criterion).__name__} is lowest with a vast variance for {names}, as if it "
            "were a fixed factor. The fitted values hold, but that variance is arbitrary, and the "
            'intervals of the population curve are far too wide. Use criterion="reml".'
        )


def fit_notes(
    spec: Spec, estimates: Estimates, criterion: Criterion, tuned: bool, read_rows: RowReader
) -> Iterator[str]:
    """The warnings that put these estimates in doubt. A bootstrap asks this of each replicate."""
    yield from slope_notes(spec, read_rows)
    separation = None
    if spec.family is not None:
        separation = separation_note(spec, estimates, next(read_rows()), criterion)
    if tuned and not separation:  # the weights of a separated fit say nothing of the variances
        yield from variance_notes(spec, estimates, read_rows)
    yield from noise_notes(spec, estimates)
    yield from _curve_notes(spec, estimates)
    if np.any(estimates.aliased):
        names = np.array(unpenalized_names(spec), object)[np.asarray(estimates.aliased)]
        yield (
            "Some unpenalised columns are constant, or collinear with earlier ones to six digits "
            f"or more, and were left out: {listed(names)}. A coefficient or a prediction that the "
            "data then cannot determine is NaN."
        )
    if np.isinf(estimates.score):
        yield (
            f"These params give {float(estimates.edf):,.1f} degrees of freedom, beyond the pole of "
            "GCV at n / alpha, so the score is infinite."
        )
    if separation:
        yield separation
        if not estimates.converged:
            yield Status.NOT_CONVERGED.message
    elif int(estimates.status) not in (Status.OK, Status.UNIDENTIFIED):
        yield _status_note(spec, estimates)
    else:
        yield from _vast_variance_notes(spec, estimates, criterion)


def model_notes(
    spec: Spec, estimates: Estimates, criterion: Criterion, tuned: bool, read_rows: RowReader
) -> Iterator[str]:
    """Whether the model and the method suit the data. A bootstrap does not ask that again."""
    yield from spline_notes(spec, estimates, read_rows)
    if estimates.status == Status.SEPARATED:
        return
    yield from population_notes(spec, estimates)
    if tuned and isinstance(criterion, GCV):
        yield from gcv_notes(spec, estimates, read_rows)
    if spec.family is not None:
        yield from laplace_notes(spec, estimates, criterion, tuned, next(read_rows()))
