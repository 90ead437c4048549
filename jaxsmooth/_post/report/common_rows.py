"""Whether two fits are to the same data, and rows on which their two models can be compared.

A fit from batches keeps no rows. Its data can then be told apart by only a few sums, and its model
is compared with another on rows that are made up.
"""

import numpy as np

from jaxsmooth._frames.data.labels import positions
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.spec import Number, Spec, Values
from jaxsmooth._post.inference.fitted import trials_variable, weights_or_ones
from jaxsmooth._post.inference.scales import raw_values, variable_at

# The sizes of made-up data.
_LEAST_ROWS = 2000
_ROWS_PER_COEFFICIENT = 20
_ROWS_PER_GROUP = 5


def _agree(first: object, second: object) -> bool:
    """Whether two arrays are equal up to rounding, or are both None."""
    if first is None or second is None:
        return first is second
    a = np.asarray(first, float)
    b = np.asarray(second, float)
    tolerance = 1e-9 * np.abs(a - a.mean()).max() + 1e-13 * np.abs(a).max()
    return a.shape == b.shape and bool((abs(a - b) <= tolerance).all())


def _response_and_trials(record: FitRecord) -> tuple[np.ndarray, np.ndarray]:
    values = record.kept_rows().values
    name = trials_variable(record.spec)
    trials = np.ones(values.n) if name is None else values.numbers[name]
    return values.numbers[record.spec.response], trials


def _response_summary(record: FitRecord) -> list[float]:
    response = record.spec.numbers[record.spec.response]
    return [response.lower, response.upper, response.mean]


def _weights_summary(record: FitRecord) -> list[object]:
    pilot = record.estimates.moments.pilot
    return [pilot.n, pilot.log_weights]


def different_data(a: FitRecord, b: FitRecord) -> str | None:
    """What differs between the data of two fits, in words for an error message; or None."""
    n_a = int(a.estimates.n)
    n_b = int(b.estimates.n)
    if n_a != n_b:
        return f"rows, {n_a:,} and {n_b:,} of them. Drop incomplete rows before fitting"
    if a.training is None or b.training is None:
        same_responses = _agree(_response_summary(a), _response_summary(b))
        same_weights = _agree(_weights_summary(a), _weights_summary(b))
    elif a.tally.rows == b.tally.rows and not _agree(a.training.rows, b.training.rows):
        return "rows. Drop incomplete rows before fitting"
    else:
        same_responses = all(map(_agree, _response_and_trials(a), _response_and_trials(b)))
        same_weights = _agree(
            weights_or_ones(a.training.values), weights_or_ones(b.training.values)
        )
    if not same_responses:
        return f"responses, or rows ({a.spec.response} and {b.spec.response})"
    return None if same_weights else "weights"


def _random_labels(specs: list[Spec], n: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Make up each column of labels. The groups are among those fitted, with several rows each."""
    labels = {name: rng.choice(levels, n) for spec in specs for name, levels in spec.levels.items()}
    effects = [(effect, spec.levels) for spec in specs for effect in spec.effects]
    # Groups that combine several columns come last, so that their combinations are ones that occur.
    for effect, levels in sorted(effects, key=lambda pair: len(pair[0].columns)):
        groups = rng.choice(rng.integers(effect.n_groups, size=n // _ROWS_PER_GROUP), n)
        keys = groups if effect.keys is None else effect.keys[groups]
        by_column = np.unravel_index(keys, [len(levels[name]) for name in effect.columns])
        for name, codes in zip(effect.columns, by_column, strict=True):
            labels[name] = levels[name][codes]
    return labels


def _random_column(
    number: Number, labels: dict[str, np.ndarray], n: int, rng: np.random.Generator
) -> np.ndarray:
    """Make up a numeric column. If a model also reads it as labels, it takes their values."""
    as_labels = labels.get(number.column)
    if as_labels is None or as_labels.dtype.kind not in "biufmM":
        return raw_values(number, rng.uniform(number.lower, number.upper, n))
    if number.kind == "number":
        return as_labels.astype(float)
    return (as_labels - as_labels.min()) / np.timedelta64(1, "D")


def _made_up_rows(a: FitRecord, b: FitRecord) -> list[Values]:
    """Rows with random values from each column's range or levels, as each of the fits reads them.

    They show what follows from the two formulas, but not that two columns of the data are related.
    """
    rng = np.random.default_rng(0)
    specs = [a.spec, b.spec]
    n_coefficients = max(len(a.estimates.coefficients), len(b.estimates.coefficients))
    n = max(_LEAST_ROWS, _ROWS_PER_COEFFICIENT * n_coefficients)
    labels = _random_labels(specs, n, rng)
    columns = {
        number.column: _random_column(number, labels, n, rng)
        for spec in specs
        for number in spec.numbers.values()
        if not number.steps  # an expression is computed from other columns
    }
    rows = []
    for spec in specs:
        numbers = {name: variable_at(number, columns) for name, number in spec.numbers.items()}
        codes = {name: positions(labels[name], levels) for name, levels in spec.levels.items()}
        rows.append(Values(n, numbers, codes))
    defined = np.all([np.isfinite(x) for values in rows for x in values.numbers.values()], axis=0)
    return [values.take(defined) for values in rows]


def common_rows(a: FitRecord, b: FitRecord) -> list[Values]:
    """The same rows as each fit reads them: the data, or made-up rows if a fit kept none."""
    if a.training is None or b.training is None:
        return _made_up_rows(a, b)
    return [a.training.values, b.training.values]


def same_offsets(a: FitRecord, b: FitRecord) -> bool:
    first, second = common_rows(a, b)
    zeros = np.zeros(first.n)  # a model without offsets has the scalar 0
    return _agree(encoding.offset(a.spec, first) + zeros, encoding.offset(b.spec, second) + zeros)
