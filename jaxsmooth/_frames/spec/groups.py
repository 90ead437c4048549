"""The groups of random effects: which combinations of labels occur, and how they nest."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxsmooth._frames.data.labels import factorize, positions
from jaxsmooth._frames.data.text import label_texts, text_array
from jaxsmooth._frames.spec.spec import EffectSpec, RowReader, Spec, Values

Levels = Mapping[str, np.ndarray]
_GLANCE = 10_000


def flat_keys(columns: Sequence[str], levels: Levels, values: Values) -> np.ndarray:
    """Each row's flat index into the table of the columns' levels."""
    if math.prod(len(levels[name]) for name in columns) >= 2**62:
        raise ValueError(
            f"{':'.join(columns)} has too many possible combinations. Make one column of labels."
        )
    keys = values.codes[columns[0]]
    for name in columns[1:]:
        keys = keys * len(levels[name]) + values.codes[name]
    return keys


def group_codes(effect: EffectSpec, levels: Levels, values: Values) -> np.ndarray:
    """Each row's group. Each new group has a negative code of its own."""
    if effect.keys is None:
        return values.codes[effect.columns[0]]
    present, codes = factorize(flat_keys(effect.columns, levels, values))
    codes = positions(present, effect.keys).take(codes)
    own = [values.codes[name] for name in effect.columns]
    new = np.logical_or.reduce([column < 0 for column in (codes, *own)])
    if new.any():
        labels = np.stack([column[new] for column in own], axis=1)
        codes[new] = -1 - np.unique(labels, axis=0, return_inverse=True)[1].ravel()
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
    """From batches of (group, value): each group's value, and the first group that has two."""
    found, seen = np.zeros(n_groups, int), np.zeros(n_groups, bool)
    for batch in pairs:
        # The first few rows settle most refusals.
        for groups, values in ((own[:_GLANCE] for own in batch), batch):
            found = found.astype(values.dtype, copy=False)
            new = ~seen[groups]
            found[groups[new]] = values[new]
            seen[groups] = True
            clash = found[groups] != values
            if clash.any():
                return found, int(groups[clash.argmax()])
    return found, None


def parents(spec: Spec, read_rows: RowReader, fine: int, coarse: int) -> np.ndarray | None:
    """For two effects, the coarse group of each fine one; None unless they are nested."""
    inner, outer = spec.effects[fine], spec.effects[coarse]
    pairs = (
        (group_codes(inner, spec.levels, values), group_codes(outer, spec.levels, values))
        for values in read_rows()
    )
    found, mixed = value_of_group(pairs, inner.n_groups)
    return found if mixed is None else None
