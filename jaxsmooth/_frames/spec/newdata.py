"""Reading the rows to predict, and encoding them with the origins and levels of a fitted model."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from jaxsmooth._backend.types import Frame
from jaxsmooth._backend.warn import warn
from jaxsmooth._frames.data.labels import label_doubt
from jaxsmooth._frames.data.lookalikes import are_incomparable, listed_pairs, near_matches
from jaxsmooth._frames.data.plain import Column, kind_of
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
from jaxsmooth._model.effects.grouping import Membership


def _check_labels(spec: Spec, batch: Batch, values: Values, fixed: Collection[str]) -> None:
    """Refuse a new level of a `fixed` factor, and warn of new groups that may be known ones."""
    for name, (labels, codes) in batch.labels.items():
        levels = spec.levels[name]
        is_new = values.codes[name] < 0
        if name in fixed and is_new.any():
            label = labels[codes[[is_new.argmax()]]]
            near = near_matches(label, levels)
            hint = f" Is it {listed(near[0][1:])}?" if near else ""
            raise ValueError(
                f"Column {name!r} has the level {listed(label)}, which the fit never saw.{hint} "
                f"Its levels are {listed(levels)}."
            )
        doubt = label_doubt(batch.origins[name], labels)
        if doubt:
            warn(f"Column {name!r} {doubt}")
        if is_new.any():
            unseen = labels[np.flatnonzero(np.bincount(codes[is_new]))]
            _warn_of_new(name, unseen, levels, len(unseen) == len(labels))


def _warn_of_new(name: str, labels: np.ndarray, levels: np.ndarray, all_new: bool) -> None:
    """Warn if labels that are not among the fit's `levels` may be those levels in another form."""
    here = KIND_NAMES[kind_of(labels)]
    there = KIND_NAMES[kind_of(levels)]
    types = f" It holds {here} here, but {there} in the fit." if here != there else ""
    pairs = near_matches(labels, levels)
    if pairs:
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
    """Warn if the local clock first changes between the fitted times and the new ones."""
    joint_ranges = {}
    for name, (_, new) in batch.numbers.items():
        fitted = spec.numbers[name]
        if fitted.zone:
            joint_ranges[name] = replace(merge_numbers(fitted, 1, new, 1), zone=fitted.zone)
    if joint_ranges and not any(clock_notes(spec, spec.numbers)):
        for note in clock_notes(spec, joint_ranges):
            warn(note)


def _complete_rows(table: Mapping[str, Column], n: int) -> np.ndarray | None:
    """The positions of the complete rows, or None if all are. It warns of the others."""
    incomplete, counts = find_missing(table)
    if incomplete is None:
        return None
    rows = np.flatnonzero(~incomplete)
    warn(
        f"{n - len(rows):,} of {n:,} rows have missing values ({by_column(counts)}), and are "
        "predicted as NaN.",
    )
    return rows


def read_new(
    spec: Spec,
    data: Frame,
    known: Sequence[EffectSpec] = (),
    unknown: Sequence[EffectSpec] = (),
    *,
    noisy: bool = False,
    weights: str | ArrayLike | None = None,
    to_draw: bool = False,
) -> tuple[Values, np.ndarray | None, int]:
    """The complete rows of `data`, their positions (None for all), and the count of all rows.

    Only the columns that the prediction needs are read:

    - those of eta and the offsets;
    - the slopes and the groups of the `known` effects;
    - the slopes of the `unknown` effects, for which each row is a new group;
    - the `weights`;
    - if `noisy`, those of the noise variance, and without `weights` the fit's column of weights,
      if the data has it;
    - if responses are `to_draw`, their trials, and the times and series of their noise.
    """
    effects = (*known, *unknown)
    margins = spec.margins_with(effects)
    in_mean = {name for margin in margins for name in margin.variables}
    only_in_variance = []
    if noisy:
        only_in_variance = [m for m in spec.variance_terms if m.variables[0] not in in_mean]

    numeric: list[str] = []
    factors: list[str] = []
    for margin in margins + only_in_variance:
        if margin.kind == "factor":
            factors += margin.variables
        else:
            numeric += margin.variables
    numeric += spec.offsets
    groups = [name for effect in known for name in effect.columns]
    if to_draw and spec.family is not None and spec.family.trials is not None:
        numeric.append(spec.family.trials)
    if to_draw and spec.noise is not None and spec.noise.time is not None:
        numeric.append(spec.noise.time)
        groups += spec.noise.series
    plain = [spec.numbers[name] for name in plain_names(spec.numbers, numeric)]
    variables = [Variable(number.column, number.call) for number in plain]
    by_columns = [effect.by for effect in effects if effect.by is not None]

    required = [variable.column for variable in variables] + factors
    optional = list(by_columns)
    extra = {}
    weights_column = weights_name(weights)
    if isinstance(weights, str):
        required.append(weights)
    elif weights is not None:
        extra[WEIGHTS] = weights
    elif noisy and spec.weights:
        weights_column = spec.weights
        optional.append(spec.weights)

    try:
        table, n = read_table(data, list(dict.fromkeys(required + groups)), optional, extra)
    except AbsentColumnError as error:
        if any(error.column in margin_columns(spec, margin) for margin in only_in_variance):
            raise ValueError(f"{error} A new row's noise variance depends on it.") from None
        if to_draw or error.column in required:
            raise
        raise ValueError(f"{error} For the population curve, pass random=False.") from None
    rows = _complete_rows(table, n)
    n_complete = n if rows is None else len(rows)
    if not n_complete:
        return Values(0, {}, {}), rows, n

    row_weights = None
    if weights_column and weights_column in table:
        row_weights = read_weights(table[weights_column], weights_column, rows)
    by_columns = [name for name in by_columns if name in table]
    labelled = dict.fromkeys(factors + groups + by_columns)
    batch = convert(table, rows, n, dict.fromkeys(variables), labelled, weights=row_weights)
    values = batch.conform(spec.numbers, spec.levels)
    wanted = {name: spec.numbers[name] for name in numeric}
    values = with_expressions(values, wanted, row_finder(rows, 0))
    _check_labels(spec, batch, values, factors + by_columns)
    _warn_of_clocks(spec, batch)
    return values, rows, n


def new_members(spec: Spec, effect: EffectSpec, values: Values, known: bool = True) -> Membership:
    """The group and covariates of each row to predict. Unless `known`, each row is a new group."""
    codes = group_codes(effect, spec.levels, values) if known else -1 - np.arange(values.n)
    classes = None
    if effect.classes is not None:
        classes = effect.classes[np.maximum(codes, 0)]
        is_new = codes < 0
        if is_new.any():
            if effect.by not in values.codes:
                raise ValueError(
                    f"The variance of a new group of {effect.name} depends on {effect.by!r}. "
                    "Add that column."
                )
            classes[is_new] = values.codes[effect.by][is_new]
    return Membership(codes, covariates(spec, effect, values), classes)
