"""Warnings about variances that the data cannot determine, with the cause where it is plain."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from jaxsmooth._backend.names import quoted
from jaxsmooth._backend.types import Array
from jaxsmooth._frames.spec.encoding import effect_names, margin_columns
from jaxsmooth._frames.spec.groups import group_codes, parents, value_of_group
from jaxsmooth._frames.spec.spec import EffectSpec, MarginSpec, RowReader, Spec
from jaxsmooth._post.inference.names import class_names, variance_name
from jaxsmooth._solve.equations.estimates import Estimates
from jaxsmooth._solve.products.cross_products import SPANNED

_MOST_NAMES = 8


def _varies_within_groups(
    spec: Spec, effect: EffectSpec, margin: MarginSpec, read_rows: RowReader
) -> bool:
    name = margin.variables[0]

    def groups_and_values() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for batch in read_rows():
            columns = batch.codes if margin.kind == "factor" else batch.numbers
            yield group_codes(effect, spec.levels, batch), columns[name]

    _, disagreement = value_of_group(groups_and_values(), effect.n_groups)
    return disagreement is not None


def _causes(
    spec: Spec,
    estimates: Estimates,
    doubtful: dict[int, EffectSpec],
    spanned: Array,
    read_rows: RowReader,
) -> Iterator[str]:
    for (i, a), (j, b) in combinations(doubtful.items(), 2):
        alike = a.n_groups == b.n_groups and a.intercept and b.intercept
        if alike and parents(spec, read_rows, i, j) is not None:
            yield (
                f"{a.name} and {b.name} split the rows into the same groups, so only the sum of "
                "their variances is identified. Remove one."
            )
    for i, effect in doubtful.items():
        if spanned[i]:
            yield (
                f"The unpenalised terms already fit some of the effects of {effect.name}, so "
                "intervals leave out their variation. Remove one of the two."
            )
    if not estimates.identified.sigma2:
        yield (
            "The groups have too few rows to tell their effects from the noise, so the fitted "
            "values and their intervals are arbitrary too. Give each group fewer effects."
        )


def _slope_remedy(spec: Spec, effect: EffectSpec, margin: MarginSpec) -> str:
    """`by=` takes a column of labels. A measurement would give each group a variance of its own."""
    remedy = "Leave it out of the random effect."
    column = margin_columns(spec, margin)[0]
    classes = f"write (1 | gr({':'.join(map(quoted, effect.columns))}, by={quoted(column)}))."
    if margin.kind == "factor":
        return f"{remedy} For a variance at each level of it, {classes}"
    if margin.name == quoted(column):
        return f"{remedy} If its numbers label a few classes, each with a variance, {classes}"
    return remedy


def slope_notes(spec: Spec, read_rows: RowReader) -> Iterator[str]:
    """Warn of a random slope on a variable that is constant within each group."""
    for effect in spec.effects:
        if not effect.intercept:
            continue
        for margin, *others in effect.slopes:
            if not others and not _varies_within_groups(spec, effect, margin, read_rows):
                yield (
                    f"{margin.name} is constant within each group of {effect.name}, so its random "
                    "slopes cannot be told from the intercepts, and only let their variance change "
                    f"with it. {_slope_remedy(spec, effect, margin)}"
                )


def _entries(spec: Spec, effect: EffectSpec, identified: np.ndarray) -> Iterator[str]:
    """The names of the entries of an effect's covariance that are not identified."""
    names = effect_names(spec, effect)
    for group, known in zip(class_names(spec, effect), identified, strict=True):
        for i in np.flatnonzero(~known.diagonal()[: len(names)]):
            yield f"the variance of {variance_name(effect, group, names[i])}"
        for i, j in zip(*np.nonzero(np.triu(~known, 1)), strict=True):
            yield f"the covariance of {group} {names[i]} and {names[j]}"


def variance_notes(spec: Spec, estimates: Estimates, read_rows: RowReader) -> Iterator[str]:
    """Name the variances of a tuned fit that are not identified."""
    identified = estimates.identified
    spanned = estimates.moments.spanned(estimates.design)  # by the unpenalised terms
    doubtful = {}
    names = [] if identified.sigma2 else ["sigma2"]
    for i, effect in enumerate(spec.effects):
        known = np.asarray(identified.covariances[i])
        if estimates.moments.column_norms(estimates.design, i).new_share.mean() < SPANNED:
            yield (
                f"The random effect of {effect.name} is not identified: the unpenalised terms "
                "already fit every group, as with one subject per treatment. Its variance was set "
                "to zero, so intervals leave out the variation between groups."
            )
        elif spanned[i] or not known.all():
            doubtful[i] = effect
            names += list(_entries(spec, effect, known)) or [f"a variance of {effect.name}"]
    if names:
        causes = _causes(spec, estimates, doubtful, spanned, read_rows)
        listed = ", ".join(names[:_MOST_NAMES])
        if len(names) > _MOST_NAMES:
            listed += f", {len(names) - _MOST_NAMES:,} more"
        yield " ".join(
            [f"These are not identified, so their values are arbitrary: {listed}.", *causes]
        )
