"""The groups of random effects: which combinations of labels occur, and how they nest."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxsmooth._frames.data.labels import factorize, positions
from jaxsmooth._frames.data.text import label_texts, text_array
from jaxsmooth._frames.spec.spec import EffectSpec, RowReader, Spec, Values

Levels = Mapping[str, np.ndarray]
_FIRST_ROWS = 10_000


def flat_keys(columns: Sequence[str], levels: Levels, values: Values) -> np.ndarray:
    """Each row's flat index into the table of all combinations of the columns' levels."""
    if math.prod(len(levels[name]) for name in columns) >= 2**62:
        raise ValueError(
            f"{':'.join(columns)} has too many possible combinations. Make one column of labels."
        )
    keys = values.codes[columns[0]]
    for name in columns[1:]:
        keys = keys * len(levels[name]) + values.codes[name]
    return keys


def group_codes(effect: EffectSpec, levels: Levels, values: Values) -> np.ndarray:
    """The code of each row's group. Each new group has a different negative code."""
    if effect.keys is None:
        return values.codes[effect.columns[0]]
    present, codes = factorize(flat_keys(effect.columns, levels, values))
    codes = positions(present, effect.keys).take(codes)

    # A group is new if its combination is, or any of its labels. The flat key of a new label means
    # nothing, so new groups are numbered from the codes of their columns.
    column_codes = [values.codes[name] for name in effect.columns]
    is_new = np.logical_or.reduce([column < 0 for column in (codes, *column_codes)])
    if is_new.any():
        combinations = np.stack([column[is_new] for column in column_codes], axis=1)
        _, new_codes = np.unique(combinations, axis=0, return_inverse=True)
        codes[is_new] = -1 - new_codes.ravel()
    return codes


def group_labels(effect: EffectSpec, levels: Levels) -> np.ndarray:
    """The label of each group. Those of several columns are joined by colons."""
    if effect.keys is None:
        return levels[effect.columns[0]]
    shape = [len(levels[name]) for name in effect.columns]
    texts = [
        np.array(label_texts(levels[name]), object)[index].tolist()
        for name, index in zip(effect.columns, np.unravel_index(effect.keys, shape), strict=True)
    ]
    return text_array([":".join(row) for row in zip(*texts, strict=True)])


def value_of_group(
    pairs: Iterable[tuple[np.ndarray, np.ndarray]], n_groups: int
) -> tuple[np.ndarray, int | None]:
    """The value that each group has in all its rows, from batches of `(group codes, values)`.

    The second result is None, or else a group that has two values. The search stops there.
    """
    group_values = np.zeros(n_groups, int)
    seen = np.zeros(n_groups, bool)
    for batch_groups, batch_values in pairs:
        # If some group has two values, the first rows nearly always show it.
        for rows in (slice(_FIRST_ROWS), slice(None)):
            groups = batch_groups[rows]
            values = batch_values[rows]
            group_values = group_values.astype(values.dtype, copy=False)
            is_new = ~seen[groups]
            group_values[groups[is_new]] = values[is_new]
            seen[groups] = True
            differs = group_values[groups] != values
            if differs.any():
                return group_values, int(groups[differs.argmax()])
    return group_values, None


def parents(spec: Spec, read_rows: RowReader, fine: int, coarse: int) -> np.ndarray | None:
    """For each group of the effect `fine`, its group of `coarse`; None if they are not nested."""
    inner = spec.effects[fine]
    outer = spec.effects[coarse]
    pairs = (
        (group_codes(inner, spec.levels, values), group_codes(outer, spec.levels, values))
        for values in read_rows()
    )
    outer_groups, mixed_group = value_of_group(pairs, inner.n_groups)
    return outer_groups if mixed_group is None else None
