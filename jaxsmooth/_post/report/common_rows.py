"""Whether two fits are to the same data, and rows on which their models can be set side by side."""

import numpy as np

from jaxsmooth._frames.data.labels import positions
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.spec import Number, Spec, Values
from jaxsmooth._post.inference.scales import CALLS, variable_at

_LEAST_ROWS, _ROWS_A_COLUMN = 2000, 20  # of those that are made up
_GROUP_SIZE = 5


def _agree(first: object, second: object) -> bool:
    if first is None or second is None:
        return first is second
    one, other = np.asarray(first, float), np.asarray(second, float)
    slack = 1e-9 * np.abs(one - one.mean()).max() + 1e-13 * np.abs(one).max()
    return one.shape == other.shape and bool((abs(one - other) <= slack).all())


def _outcomes(record: FitRecord, values: Values) -> tuple[np.ndarray, np.ndarray]:
    trials = record.spec.family and record.spec.family.trials
    y = values.numbers[record.spec.response]
    return y, values.numbers[trials] if trials else np.ones(len(y))


def _weights(values: Values) -> np.ndarray:
    return np.ones(values.n) if values.weights is None else values.weights


def different_data(a: FitRecord, b: FitRecord) -> str | None:
    """What differs, if anything. Of batches only a few sums are left to tell by."""
    counts = int(a.estimates.n), int(b.estimates.n)
    if counts[0] != counts[1]:
        return f"rows, {counts[0]:,} and {counts[1]:,} of them. Drop incomplete rows before fitting"
    responses = f"responses, or rows ({a.spec.response} and {b.spec.response})"
    if a.training is None or b.training is None:
        numbers = (record.spec.numbers[record.spec.response] for record in (a, b))
        if not _agree(*([y.lower, y.upper, y.mean] for y in numbers)):
            return responses
        sums = (record.estimates.moments.pilot for record in (a, b))
        return None if _agree(*([pilot.n, pilot.log_weights] for pilot in sums)) else "weights"
    if a.tally.rows == b.tally.rows and not _agree(a.training.rows, b.training.rows):
        return "rows. Drop incomplete rows before fitting"
    first, second = a.training.values, b.training.values
    if not all(map(_agree, _outcomes(a, first), _outcomes(b, second))):
        return responses
    return None if _agree(_weights(first), _weights(second)) else "weights"


def _random_labels(specs: list[Spec], n: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """For each column of labels. The groups are known ones, with several rows each."""
    labels = {name: rng.choice(levels, n) for s in specs for name, levels in s.levels.items()}
    effects = [(effect, spec.levels) for spec in specs for effect in spec.effects]
    for effect, levels in sorted(effects, key=lambda pair: len(pair[0].columns)):
        groups = rng.choice(rng.integers(effect.n_groups, size=n // _GROUP_SIZE), n)
        keys = groups if effect.keys is None else effect.keys[groups]
        codes = np.unravel_index(keys, [len(levels[name]) for name in effect.columns])
        labels |= {name: levels[name][i] for name, i in zip(effect.columns, codes, strict=True)}
    return labels


def _as_numbers(labels: np.ndarray, number: Number) -> np.ndarray:
    """A column that one model reads as labels, as another reads it."""
    if number.kind == "number":
        return labels.astype(float)
    return (labels - labels.min()) / np.timedelta64(1, "D")


def _made_up_rows(a: FitRecord, b: FitRecord) -> list[Values]:
    """Rows with random values from each column's range or levels.

    They show what follows from the two formulas, but not that two columns are related.
    """
    rng, specs = np.random.default_rng(0), [a.spec, b.spec]
    widest = max(len(record.estimates.coefficients) for record in (a, b))
    n = max(_LEAST_ROWS, _ROWS_A_COLUMN * widest)
    labels = _random_labels(specs, n, rng)
    columns = {}
    for number in (number for s in specs for number in s.numbers.values() if not number.steps):
        if number.column in labels and labels[number.column].dtype.kind in "biufmM":
            columns[number.column] = _as_numbers(labels[number.column], number)
        else:
            columns[number.column] = CALLS[number.call].undo(
                rng.uniform(number.lower, number.upper, n)
            )
    rows = []
    for spec in specs:
        numbers = {name: variable_at(number, columns) for name, number in spec.numbers.items()}
        codes = {name: positions(labels[name], levels) for name, levels in spec.levels.items()}
        rows.append(Values(n, numbers, codes))
    defined = np.all([np.isfinite(x) for values in rows for x in values.numbers.values()], axis=0)
    return [values.take(defined) for values in rows]


def common_rows(a: FitRecord, b: FitRecord) -> list[Values]:
    """The same rows as each fit reads them: their own, or made-up ones if one is from batches."""
    if a.training is None or b.training is None:
        return _made_up_rows(a, b)
    return [a.training.values, b.training.values]


def same_offsets(a: FitRecord, b: FitRecord) -> bool:
    first, second = common_rows(a, b)
    zeros = np.zeros(first.n)
    return _agree(encoding.offset(a.spec, first) + zeros, encoding.offset(b.spec, second) + zeros)
