"""From the terms of `noise=` and the rows in use to the engine's noise model."""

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


def _by_level(
    atom: Variable, source: InMemory | Batched, tuned: bool
) -> tuple[MarginSpec, np.ndarray]:
    levels = source.catalog.levels[atom.column]
    if len(levels) < 2:
        raise ValueError(
            f"variance({atom.name}) needs two levels or more, but the rows in use have only "
            f"{listed(levels)}. Remove it."
        )
    counts = sum(
        np.bincount(v.codes[atom.column], minlength=len(levels)) for v in source.read_rows()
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


def _along_number(atom: Variable, source: InMemory | Batched) -> tuple[MarginSpec, np.ndarray]:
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
    found = [
        _by_level(atom, source, tuned)
        if source.catalog.is_factor(atom)
        else _along_number(atom, source)
        for atom in terms.variance_terms
    ]
    time, series = (terms.serial.time.name, terms.serial.columns) if terms.serial else (None, ())
    variance_terms = tuple(margin for margin, _ in found)
    centers = tuple(center for _, center in found)
    return NoiseSpec(terms.text, time, series, variance_terms, centers)


def _refuse_ties(spec: Spec, linked: Linked, values: Values, positions: np.ndarray | None) -> None:
    noise, later = spec.noise, int(linked.tied.argmax())
    assert noise is not None and noise.time is not None
    pair = np.sort([linked.series.previous[later], later])
    first, second = (pair if positions is None else positions[pair]).tolist()
    labels = [f"{c} {label_text(spec.levels[c][values.codes[c][later]])!r}" for c in noise.series]
    count = int(linked.tied.sum())
    raise ValueError(
        f"Column {spec.numbers[noise.time].column!r} has the same time in rows {first:,} and "
        f"{second:,} (counting from 0){', both of ' * bool(labels)}{' and '.join(labels)}, so ar1 "
        f"would give them the same noise.{f' {count:,} rows repeat a time.' * (count > 1)} Average "
        "such rows, or name the columns that tell the series apart, as in ar1(t | a:b)."
    )


def variance_inputs(noise: NoiseSpec, values: Values) -> tuple[np.ndarray, ...]:
    return tuple(margin_input(margin, values) for margin in noise.variance_terms)


def noise_model(
    spec: Spec, values: Values | None, positions: np.ndarray | None = None
) -> tuple[Noise, NoiseRows | None]:
    """The model at white noise, and what it needs of all the rows in use, if they are in memory."""
    noise, series, spacing, variance_terms = spec.noise, None, None, []
    assert noise is not None
    for margin, center in zip(noise.variance_terms, noise.centers, strict=True):
        number = spec.numbers[margin.variables[0]] if margin.kind == "linear" else None
        span = 1.0 if number is None else number.upper - number.lower
        variance_terms.append(VarianceTerm(center, np.array(span), number is None))
    if noise.time is not None:
        assert values is not None
        codes = flat_keys(noise.series, spec.levels, values) if noise.series else None
        linked = link_rows(values.numbers[noise.time], codes, np.ones(values.n, bool))
        series, spacing, tied = linked
        if tied.any():
            _refuse_ties(spec, linked, values, positions)
    rows = None if values is None else NoiseRows(series, variance_inputs(noise, values))
    return Noise.white(spacing, tuple(variance_terms)), rows
