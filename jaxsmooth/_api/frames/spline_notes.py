"""Warnings that the values of x are spread too unevenly for a spline with one lambda."""

from collections.abc import Iterator

import numpy as np

from jaxsmooth._backend.arrays import positive_or
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.spec import Number, RowReader, Spec, Values
from jaxsmooth._model.families.terms import row_terms
from jaxsmooth._solve.equations.estimates import Estimates, values_at
from jaxsmooth._solve.laplace.inner import outcomes_of

_CROWDED = 0.02  # the share of its range that half of a spline's knots lie in
_VERY_CROWDED = 1e-3  # from about here, a curve that is smooth in log x leaves much in the noise
_STRAIGHT = 3.0  # penalised degrees of freedom that noise alone seldom gives
_ROWS = 10_000  # at most, are looked at
_MATTERS = 0.1  # a correlation, which is about the share of the residuals' variance that is misfit
_CHANCE = 3.1  # standard errors, which are exceeded once in 1,000


def _splines(spec: Spec) -> dict[str, np.ndarray]:
    """The sorted knots along each variable that has a spline, of the population or of groups."""
    knots: dict[str, np.ndarray] = {}
    for margin in (*(effect.bend for effect in spec.effects if effect.bend), *spec.margins):
        if margin.knots is not None and margin.kind != "periodic":
            columns = np.sort(margin.knots.reshape(len(margin.knots), -1), axis=0).T
            knots |= dict(zip(margin.variables, columns, strict=True))
    return knots


def _has_outliers(knots: np.ndarray, number: Number) -> bool:
    span = number.upper - number.lower
    if len(knots) > 2:
        return bool(np.diff(knots).max() > 0.999 * span and knots[-1] - knots[0] < 1.001 * span)
    # Beside a value far enough out, all the others count as ties.
    return min(number.mean - number.lower, number.upper - number.mean) < 0.05 * span


def _crowding(knots: np.ndarray) -> float:
    """The least share of their range that holds half of the gaps between knots."""
    half = len(knots) // 2
    return float((knots[half:] - knots[:-half]).min() / (knots[-1] - knots[0]))


def _score_residuals(spec: Spec, estimates: Estimates, values: Values) -> np.ndarray:
    """Each row's score over the square root of its observed information, up to a common factor.

    With a canonical link these are Pearson's residuals. For a gamma or a negative binomial response
    they are less skewed than Pearson's, and show a missed pattern more often.
    """
    rows = encoding.rows(spec, values)
    design = estimates.design
    fitted = values_at(estimates, rows.inputs, rows.groups, values.n)
    if design.family is not None:
        eta = fitted + encoding.offset(spec, values)
        family_params = estimates.roots[design.counts.before_family :]
        terms = row_terms(design.family, eta, outcomes_of(rows), family_params)
        return np.asarray(terms.slope / positive_or(terms.weight) ** 0.5)
    errors = np.asarray(rows.y - fitted)
    if rows.weights is None:
        return errors
    return np.asarray(errors * rows.weights**0.5)


def _misses_a_pattern(spec: Spec, estimates: Estimates, name: str, read_rows: RowReader) -> bool:
    """Whether the residuals of rows that are neighbours in x are correlated."""
    rng = np.random.default_rng(0)
    stride = 1 + int(estimates.n) // _ROWS
    samples = [batch.take(np.arange(0, batch.n, stride)) for batch in read_rows()]
    x = np.concatenate([values.numbers[name] for values in samples])
    residuals = np.concatenate([_score_residuals(spec, estimates, values) for values in samples])
    residuals = residuals[np.lexsort((rng.random(len(x)), x))]  # tied rows may be sorted by y
    residuals = residuals / positive_or(np.linalg.norm(residuals))
    products = residuals[1:] * residuals[:-1]
    return bool(products.sum() > max(_MATTERS, _CHANCE * np.linalg.norm(products)))


def _replacement(name: str, knots: np.ndarray, number: Number) -> str:
    """What to use in place of a variable: a log that evens out its knots, or else its ranks."""
    logs = {}
    if number.kind != "time" and len(knots) > 2:
        inside = knots.clip(number.lower, number.upper)
        if number.lower > 0:
            logs[f"log({name})"] = np.log(inside)
        elif number.upper < 0:
            logs[f"log(-{name})"] = -np.log(-inside)
        elif number.lower == 0:
            least = inside[inside > 0][0]
            logs[f"log({name} + {least:.1g})"] = np.log(inside + least)
    for spelling, log_knots in logs.items():
        if _crowding(log_knots) > _CROWDED:
            return spelling
    return "a column of its ranks (no log spreads it)"


def spline_notes(spec: Spec, estimates: Estimates, read_rows: RowReader) -> Iterator[str]:
    """A straight line suits any spacing, so crowded knots alone are no fault."""
    serial = spec.noise is not None and spec.noise.time is not None
    for name, knots in _splines(spec).items():
        number = spec.numbers[name]
        crowding = _crowding(knots)
        runs = f"{name} runs from {number.lower:g} to {number.upper:g}"
        if _has_outliers(knots, number):
            yield (
                f"{runs}, but some values lie so far from the rest that one lambda can hardly suit "
                "its whole spline. If they are codes for missing values, set them to NaN. If not, "
                f"put {_replacement(name, knots, number)} in its place."
            )
            continue
        if crowding >= _CROWDED:
            continue
        very_crowded = crowding < _VERY_CROWDED
        curved = float(estimates.edf - estimates.design.rank) > _STRAIGHT
        if serial:  # serial noise would absorb what the curve misses, so residuals cannot show it
            harmed = very_crowded
        else:
            harmed = (very_crowded and curved) or _misses_a_pattern(
                spec, estimates, name, read_rows
            )
        if harmed:
            yield (
                f"{runs}, but half of its knots lie within {100 * crowding:.1g}% of that range. "
                "One lambda can hardly suit both them and the rest: the curve may miss detail "
                "where the data are dense, and follow the noise elsewhere. "
                f"Put {_replacement(name, knots, number)} in its place."
            )
