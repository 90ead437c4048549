"""Reading the rows to predict, on the scales and levels of a fitted model."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from jaxsmooth._backend.types import Frame
from jaxsmooth._backend.warn import warn
from jaxsmooth._frames.data.labels import label_doubt
from jaxsmooth._frames.data.lookalikes import are_incomparable, listed_pairs, near_matches
from jaxsmooth._frames.data.plain import kind_of
from jaxsmooth._frames.data.tables import AbsentColumnError, read_table
from jaxsmooth._frames.data.text import listed
from jaxsmooth._frames.formula.atoms import Variable
from jaxsmooth._frames.spec.clocks import clock_notes
from jaxsmooth._frames.spec.encoding import covariates, margin_columns
from jaxsmooth._frames.spec.expressions import plain_names, with_expressions
from jaxsmooth._frames.spec.groups import group_codes
from jaxsmooth._frames.spec.measures import KIND_NAMES, merge_numbers
from jaxsmooth._frames.spec.reading import (
    WEIGHTS,
    Batch,
    by_column,
    convert,
    find_missing,
    read_weights,
    row_finder,
    weights_name,
)
from jaxsmooth._frames.spec.spec import EffectSpec, Spec, Values
from jaxsmooth._model.effects.grouping import Members


def _check_labels(spec: Spec, batch: Batch, values: Values, fixed: Collection[str]) -> None:
    """Refuse a new level of a `fixed` factor. Warn of new groups that may be known ones."""
    for name, (labels, codes) in batch.labels.items():
        levels, new = spec.levels[name], values.codes[name] < 0
        if name in fixed and new.any():
            label = labels[codes[[new.argmax()]]]
            near = near_matches(label, levels)
            hint = f" Is it {listed(near[0][1:])}?" if near else ""
            raise ValueError(
                f"Column {name!r} has the level {listed(label)}, which the fit never saw.{hint} "
                f"Its levels are {listed(levels)}."
            )
        if doubt := label_doubt(batch.origins[name], labels):
            warn(f"Column {name!r} {doubt}")
        if new.any():
            unseen = labels[np.flatnonzero(np.bincount(codes[new]))]
            _warn_of_new(name, unseen, levels, len(unseen) == len(labels))


def _warn_of_new(name: str, labels: np.ndarray, levels: np.ndarray, all_new: bool) -> None:
    here, there = (KIND_NAMES[kind_of(own)] for own in (labels, levels))
    types = f" It holds {here} here, but {there} in the fit." if here != there else ""
    if pairs := near_matches(labels, levels):
        warn(
            f"Column {name!r} has labels that were taken as new groups, but differ from the fit's "
            f"only in type or spelling: {listed_pairs(pairs, 'and the known')}.{types} If they are "
            "the same groups, give them as in the fit."
        )
    elif all_new and are_incomparable(labels, levels):
        warn(
            f"No label of column {name!r} ({listed(labels, 3)}) is among the fit's "
            f"({listed(levels, 3)}), so all were taken as new groups.{types} Give it the same type."
        )


def _warn_of_clocks(spec: Spec, batch: Batch) -> None:
    """The clock of the fit's zone may first move between its times and the new ones."""
    numbers = {}
    for name, (_, own) in batch.numbers.items():
        if (known := spec.numbers[name]).zone:
            numbers[name] = replace(merge_numbers(known, 1, own, 1), zone=known.zone)
    if numbers and not any(clock_notes(spec, spec.numbers)):
        for note in clock_notes(spec, numbers):
            warn(note)


def read_new(
    spec: Spec,
    data: Frame,
    known: Sequence[EffectSpec] = (),
    unknown: Sequence[EffectSpec] = (),
    *,
    noisy: bool = False,
    weights: str | ArrayLike | None = None,
) -> tuple[Values, np.ndarray | None, int]:
    """The complete rows of `data`, their positions (None for all), and the count of all rows.

    Read are the columns of eta and the offsets; those of the `known` effects; those of the
    `unknown` effects but for their groups; and, if `noisy`, those of the noise variance, and the
    `weights` or else the column of the fit's own, if it is there.
    """
    effects = (*known, *unknown)
    margins = [*spec.margins, *(m for e in effects for slope in e.slopes for m in slope)]
    own = {name for margin in margins for name in margin.variables}
    variance_terms = [
        margin for margin in spec.variance_terms if noisy and margin.variables[0] not in own
    ]
    margins += variance_terms
    numeric = [*(v for m in margins if m.kind != "factor" for v in m.variables), *spec.offsets]
    plain = (spec.numbers[name] for name in plain_names(spec.numbers, numeric))
    variables = [Variable(number.column, number.call) for number in plain]
    factors = [margin.variables[0] for margin in margins if margin.kind == "factor"]
    groups = [name for effect in known for name in effect.columns]
    classes = [effect.by for effect in effects if effect.by is not None]
    fixed = [variable.column for variable in variables] + factors
    weighted = weights_name(weights) or (spec.weights if noisy else None)
    named = [weights] if isinstance(weights, str) else []
    optional = classes + ([weighted] if weighted and weights is None else [])
    extra = {} if weights is None or named else {WEIGHTS: weights}
    try:
        table, n = read_table(data, list(dict.fromkeys(fixed + named + groups)), optional, extra)
    except AbsentColumnError as error:
        if any(error.column in margin_columns(spec, margin) for margin in variance_terms):
            raise ValueError(f"{error} A new row's noise variance depends on it.") from None
        if error.column in fixed + named:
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
    if weighted and (weights is not None or weighted in table):
        used = read_weights(table[weighted], weighted, rows)
    classes = [name for name in classes if name in table]
    labelled = dict.fromkeys(factors + groups + classes)
    batch = convert(table, rows, n, dict.fromkeys(variables), labelled, weights=used)
    values = batch.conform(spec.numbers, spec.levels)
    wanted = {name: spec.numbers[name] for name in numeric}
    values = with_expressions(values, wanted, row_finder(rows, 0))
    _check_labels(spec, batch, values, factors + classes)
    _warn_of_clocks(spec, batch)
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
