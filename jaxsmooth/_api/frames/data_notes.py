"""Warnings about the columns of the data, which do not depend on the estimates."""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxsmooth._backend.names import quoted
from jaxsmooth._frames.data.lookalikes import Folded, listed_pairs
from jaxsmooth._frames.data.plain import kind_of
from jaxsmooth._frames.data.spellings import missing_codes, mostly_numbers
from jaxsmooth._frames.data.text import listed
from jaxsmooth._frames.formula.steps import PI
from jaxsmooth._frames.spec.clocks import clock_notes
from jaxsmooth._frames.spec.encoding import family_of
from jaxsmooth._frames.spec.measures import KIND_NAMES
from jaxsmooth._frames.spec.reading import by_column
from jaxsmooth._frames.spec.spec import RowReader, Seen, Spec, Tally

_MANY_LEVELS = 10


def _factor_note(column: str, levels: np.ndarray, seen: Seen) -> str | None:
    """The warning, if any, that a factor without `C()` in the formula may be meant as numbers."""
    fitted = (
        f"and was fitted as a factor with {len(levels):,} levels. Convert it, or write "
        f"C({quoted(column)}) if that is meant."
    )
    if "text" not in seen.kinds:
        if seen.declared or kind_of(levels) == "boolean":
            return None
        held = KIND_NAMES[min(seen.kinds)]
        return f"Column {column!r} holds {held} ({listed(levels, 3)}) in a dictionary, {fitted}"
    texts = mostly_numbers(levels.tolist(), seen.rows)
    if texts is None or (seen.declared and len(levels) <= _MANY_LEVELS and not texts.marks):
        return None
    others = [*texts.marks, *texts.words]
    beside = f"; also {listed(others, 5)}" if others else ""
    return (
        f"Column {column!r} holds text that looks like numbers or dates "
        f"({listed(texts.numbers, 3)}{beside}), {fitted}"
    )


def _text_notes(column: str, labels: list[str], seek_missing: bool) -> Iterator[str]:
    """Warn of labels that are empty, spelt in two ways, or with `seek_missing`, such as "NA"."""
    folded = Folded.of(labels)
    blank = folded.among([""])
    if blank:
        yield (
            f"Column {column!r} has empty text ({listed(blank)}), which was taken as a label. "
            "If those values are missing, set them to None."
        )
    codes = missing_codes(folded) if seek_missing else None
    if codes:
        yield (
            f"Column {column!r} has the text {listed(codes)}, which was taken as a label. If "
            "it stands for a missing value, set it to None."
        )
    pairs = folded.equal_pairs()
    if pairs:
        yield (
            f"Column {column!r} has labels that differ only by case, spaces, a final dot or "
            f"Unicode form, and were kept apart: {listed_pairs(pairs)}. If they are the same, "
            "spell them alike."
        )


def _label_notes(spec: Spec, tally: Tally) -> Iterator[str]:
    slopes = [margin for effect in spec.effects for slope in effect.slopes for margin in slope]
    called: set[str] = set()  # the factors that the formula writes in C()
    bare: set[str] = set()  # and those that it writes without
    for margin in (*spec.margins, *slopes, *spec.variance_terms):
        if margin.kind != "factor":
            continue
        column = margin.variables[0]
        if margin.name == f"C({quoted(column)})":
            called.add(column)
        else:
            bare.add(column)
    for column, levels in spec.levels.items():
        seen = tally.seen[column]
        if seen.doubt:
            yield f"Column {column!r} {seen.doubt}"
        note = _factor_note(column, levels, seen) if column in bare else None
        if note:
            yield note
        if "text" in seen.kinds:
            yield from _text_notes(column, levels.tolist(), not note and column not in called)
    if spec.family is not None and spec.family.labels:
        yield from _text_notes(spec.numbers[spec.response].column, [*spec.family.labels], True)


def _pi_notes(spec: Spec) -> Iterator[str]:
    for name, number in spec.numbers.items():
        cyclic = any(step.op in ("sin", "cos") for step in number.steps)
        if cyclic and PI in number.columns and len(number.columns) > 1:
            yield (
                f"In {name[:200]}, pi is the data's column of that name. If the constant is meant, "
                "rename the column, or write 3.141592653589793."
            )


def category_notes(spec: Spec, categories: Mapping[str, np.ndarray]) -> Iterator[str]:
    """`categories` has the labels of the response's column, if that is categorical."""
    for column, labels in categories.items():
        remedy = (
            "There is no ordinal or multinomial family, but one split of the categories can be "
            'fitted as a column of booleans, with family="binomial".'
        )
        if len(labels) == 2 and spec.family is None:
            remedy = 'For the probability of the second, use family="binomial".'
        yield (
            f"Column {column!r} is categorical ({listed(labels, 5)}), but as a response its labels "
            f"were taken as measured numbers. If that is meant, convert it to numbers. {remedy}"
        )


def weight_notes(spec: Spec, read_rows: RowReader) -> Iterator[str]:
    """Warn of weights that look relative, where the family counts them as repeats."""
    family = family_of(spec)
    if family is not None and not family.precision_weights:
        weights = next(read_rows()).weights
        if weights is not None and weights.max() < 0.5:
            yield (
                f"A weight counts as so many repeats of its row, and these add up to only "
                f"{weights.sum():.3g} for {len(weights):,} rows. If they are relative, divide them "
                "by their mean."
            )


def data_notes(spec: Spec, tally: Tally) -> Iterator[str]:
    if tally.dropped:
        yield (
            f"Dropped {tally.dropped:,} of {tally.rows:,} rows with missing values "
            f"({by_column(tally.missing)})."
        )
    yield from _label_notes(spec, tally)
    yield from _pi_notes(spec)
    yield from clock_notes(spec, spec.numbers)
