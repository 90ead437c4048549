"""Reading the rows to predict, on the scales and levels of a fitted model."""

from collections.abc import Collection, Sequence

import numpy as np

from jaxsmooth._core.types import Frame
from jaxsmooth._core.warn import warn
from jaxsmooth._data.labels import label_text, listed
from jaxsmooth._data.tables import AbsentColumnError, read_table
from jaxsmooth._effects.grouping import Members
from jaxsmooth._formula.atoms import Variable
from jaxsmooth._spec.encoding import covariates
from jaxsmooth._spec.groups import group_codes
from jaxsmooth._spec.reading import Batch, by_column, convert, find_missing, read_weights
from jaxsmooth._spec.spec import EffectSpec, Spec, Values


def _check_levels(spec: Spec, batch: Batch, values: Values, names: Collection[str]) -> None:
    for name in names:
        new = values.codes[name] < 0
        if new.any():
            label = batch.labels[name].levels[batch.labels[name].codes[new.argmax()]]
            raise ValueError(
                f"Column {name!r} has the level {label_text(label)!r}, which the fit never saw. "
                f"Its levels are {listed(spec.levels[name])}."
            )


def read_new(
    spec: Spec,
    data: Frame,
    known: Sequence[EffectSpec] = (),
    unknown: Sequence[EffectSpec] = (),
    *,
    weights: bool = False,
) -> tuple[Values, np.ndarray | None, int]:
    """The complete rows of `data`, their positions (None for all), and the count of all rows.

    Read are the columns of eta and the offsets; those of the `known` effects; those of the
    `unknown` effects but for their groups; and, if asked for and present, the weights.
    """
    effects = (*known, *unknown)
    margins = [*spec.margins, *(m for e in effects for slope in e.slopes for m in slope)]
    numeric = [*(v for m in margins if m.kind != "factor" for v in m.variables), *spec.offsets]
    variables = [Variable(spec.numbers[v].column, spec.numbers[v].call) for v in numeric]
    factors = [margin.variables[0] for margin in margins if margin.kind == "factor"]
    groups = [name for effect in known for name in effect.columns]
    classes = [effect.by for effect in effects if effect.by is not None]
    fixed = [variable.column for variable in variables] + factors
    optional = classes + ([spec.weights] if weights and spec.weights else [])
    try:
        table, n = read_table(data, list(dict.fromkeys(fixed + groups)), optional)
    except AbsentColumnError as error:
        if error.column in fixed:
            raise
        raise ValueError(f"{error} For the population curve, pass random=False.") from None
    incomplete, counts = find_missing(table)
    rows = None if incomplete is None else np.flatnonzero(~incomplete)
    if rows is not None:
        warn(
            f"{n - len(rows):,} of {n:,} rows have missing values ({by_column(counts)}), and are "
            "predicted as NaN.",
        )
    if not (n if rows is None else len(rows)):
        return Values(0, {}, {}), rows, n
    used = None
    if weights and spec.weights in table:
        used = read_weights(table[spec.weights], spec.weights, rows)
    classes = [name for name in classes if name in table]
    labelled = dict.fromkeys(factors + groups + classes)
    batch = convert(table, rows, n, dict.fromkeys(variables), labelled, weights=used)
    values = batch.conform(spec.numbers, spec.levels)
    _check_levels(spec, batch, values, dict.fromkeys(factors + classes))
    return values, rows, n


def new_members(spec: Spec, effect: EffectSpec, values: Values, known: bool = True) -> Members:
    """The rows of an effect in a prediction. Unless `known`, each row is a new group."""
    codes = group_codes(effect, spec.levels, values) if known else -1 - np.arange(values.n)
    classes = None
    if effect.classes is not None:
        classes, new = effect.classes[np.maximum(codes, 0)], codes < 0
        if new.any():
            if effect.by not in values.codes:
                raise ValueError(
                    f"The variance of a new group of {effect.name} depends on {effect.by!r}. "
                    "Add that column."
                )
            classes[new] = values.codes[effect.by][new]
    return Members(codes, covariates(spec, effect, values), classes)
