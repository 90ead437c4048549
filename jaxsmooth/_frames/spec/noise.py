"""From the terms of `noise=` and the rows in use to the engine's noise model."""

from dataclasses import replace

import numpy as np

from jaxsmooth._backend.memory import check_parameters
from jaxsmooth._frames.data.text import label_text, listed
from jaxsmooth._frames.formula.atoms import Variable
from jaxsmooth._frames.formula.formula import NoiseTerms
from jaxsmooth._frames.spec.encoding import margin_input
from jaxsmooth._frames.spec.groups import flat_keys
from jaxsmooth._frames.spec.sources import Batched, InMemory
from jaxsmooth._frames.spec.spec import MarginSpec, NoiseSpec, Spec, Values
from jaxsmooth._model.noise.covariance import Noise, NoiseRows, VarianceTerm
from jaxsmooth._model.noise.series import Linked, link_rows


def level_place(source: InMemory | Batched, column: str, code: int) -> str:
    """A level and its first row, for a message."""
    label = listed(source.catalog.levels[column][[code]])
    row = source.first_row(column, code)
    return f"The level {label} of column {column!r}, first in row {row:,} (counting from 0),"


def _factor_variance(
    atom: Variable, source: InMemory | Batched, tuned: bool
) -> tuple[MarginSpec, np.ndarray]:
    """The margin of `variance(factor)`, and the share of the rows in each level but the first."""
    levels = source.catalog.levels[atom.column]
    if len(levels) < 2:
        raise ValueError(
            f"variance({atom.name}) needs two levels or more, but the rows in use have only "
            f"{listed(levels)}. Remove it."
        )
    counts = sum(
        np.bincount(values.codes[atom.column], minlength=len(levels))
        for values in source.read_rows()
    )
    if tuned and np.min(counts) < 2:
        raise ValueError(
            f"{level_place(source, atom.column, int(np.argmin(counts)))} has no other row in use, "
            f"so variance({atom.name}) cannot estimate its sd. Merge it with another level, or "
            "drop the row."
        )
    check_parameters(len(levels), f"variance({atom.name})")
    margin = MarginSpec("factor", atom.name, (atom.column,), coding="treatment")
    return margin, np.asarray(counts)[1:] / source.catalog.n


def _numeric_variance(atom: Variable, source: InMemory | Batched) -> tuple[MarginSpec, np.ndarray]:
    """The margin of `variance(number)`, and that number's mean."""
    number = source.catalog.numbers[atom.name]
    if isinstance(source, Batched):
        by_level = Variable(atom.columns[0], "C").name
        raise ValueError(
            f"variance({atom.name}) along a number needs the rows in memory, as every step reads "
            f"them. If it has few values, batches can have a variance for each: "
            f"variance({by_level})."
        )
    if number.lower == number.upper:
        raise ValueError(f"variance({atom.name}) needs {atom.name} to vary, but it is constant.")
    return MarginSpec("linear", atom.name, (atom.name,)), np.array([number.mean])


def build_noise(terms: NoiseTerms, source: InMemory | Batched, tuned: bool) -> NoiseSpec:
    """The noise model for these rows. Its parameters are to be `tuned`, or else were given."""
    margins = []
    centers = []
    for atom in terms.variance_terms:
        if source.catalog.is_factor(atom):
            margin, center = _factor_variance(atom, source, tuned)
        else:
            margin, center = _numeric_variance(atom, source)
        margins.append(margin)
        centers.append(center)
    time = terms.serial.time.name if terms.serial else None
    series = terms.serial.columns if terms.serial else ()
    return NoiseSpec(terms.text, time, series, tuple(margins), tuple(centers))


def _refuse_ties(spec: Spec, linked: Linked, values: Values, positions: np.ndarray | None) -> None:
    """Raise the error for the first two rows of one series that have the same time."""
    noise = spec.noise
    assert noise is not None and noise.time is not None
    row = int(linked.tied.argmax())
    pair = np.sort([linked.series.previous[row], row])
    if positions is not None:
        pair = positions[pair]
    first, second = pair.tolist()

    labels = []
    for column in noise.series:
        label = spec.levels[column][values.codes[column][row]]
        labels.append(f"{column} {label_text(label)!r}")
    in_series = f", both of {' and '.join(labels)}" if labels else ""
    count = int(linked.tied.sum())
    others = f" {count:,} rows repeat a time." if count > 1 else ""
    raise ValueError(
        f"Column {spec.numbers[noise.time].column!r} has the same time in rows {first:,} and "
        f"{second:,} (counting from 0){in_series}, so ar1 would give them the same noise.{others} "
        "Average such rows, or name the columns that tell the series apart, as in ar1(t | a:b)."
    )


def variance_inputs(noise: NoiseSpec, values: Values) -> tuple[np.ndarray, ...]:
    """The codes or numbers that each variance term reads."""
    return tuple(margin_input(margin, values) for margin in noise.variance_terms)


def noise_model(
    spec: Spec, values: Values | None, positions: np.ndarray | None = None
) -> tuple[Noise, NoiseRows | None]:
    """The engine's noise model, with its parameters set to white noise, and its view of the rows.

    `values` holds all rows in use, or is None if they are not in memory. `positions` are those of
    the rows in the user's data, for errors.
    """
    noise = spec.noise
    assert noise is not None
    variance_terms = []
    for margin, center in zip(noise.variance_terms, noise.centers, strict=True):
        is_factor = margin.kind != "linear"
        span = 1.0
        if not is_factor:
            number = spec.numbers[margin.variables[0]]
            span = number.upper - number.lower
        variance_terms.append(VarianceTerm(center, np.array(span), is_factor))

    series = None
    spacing = None
    if noise.time is not None:
        assert values is not None
        codes = flat_keys(noise.series, spec.levels, values) if noise.series else None
        linked = link_rows(values.numbers[noise.time], codes, np.ones(values.n, bool))
        series, spacing, tied = linked
        if tied.any():
            _refuse_ties(spec, linked, values, positions)
    rows = None if values is None else NoiseRows(series, variance_inputs(noise, values))
    return Noise.white(spacing, tuple(variance_terms)), rows


def new_noise_rows(spec: Spec, values: Values, positions: np.ndarray | None) -> NoiseRows | None:
    """What the fitted noise model needs to know of other rows, whose series may be new."""
    noise = spec.noise
    if noise is None:
        return None
    series = None
    if noise.time is not None:
        columns = [np.zeros(values.n, int), *(values.codes[name] for name in noise.series)]
        _, codes = np.unique(columns, axis=1, return_inverse=True)
        linked = link_rows(values.numbers[noise.time], codes.ravel(), np.ones(values.n, bool))
        if linked.tied.any():  # a new series has no label in the spec
            _refuse_ties(replace(spec, noise=replace(noise, series=())), linked, values, positions)
        series = linked.series
    return NoiseRows(series, variance_inputs(noise, values))
