"""Finding equal values without sorting them."""

import numpy as np

_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio
_SORTED = 4096  # up to this many values, a sort is faster


def _hashes(values: np.ndarray) -> np.ndarray:
    word = next(size for size in (8, 4, 2, 1) if values.itemsize % size == 0)
    words = np.ascontiguousarray(values).view(f"u{word}").reshape(len(values), -1)
    if words.shape[1] == 1:
        return words[:, 0] * _MIXER
    return np.einsum("ij,j->i", words, np.cumprod(np.full(words.shape[1], _MIXER)))


def find_equal(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`(rows, codes)`, with `values[rows][codes] == values`. Rarely, `values[rows]` has repeats.

    Each slot of a hash table keeps one row. Rows that differ from the one in their slot are sorted.
    """
    if len(values) <= _SORTED:
        return np.unique(values, return_index=True, return_inverse=True)[1:]
    bits = len(values).bit_length()
    slots = _hashes(values)
    slots >>= np.uint64(64 - bits)
    slots = slots.view(np.int64)
    table = np.full(2**bits, -1)
    table[slots] = np.arange(len(values))
    taken = np.flatnonzero(table >= 0)
    rows = table[taken]
    table[taken] = np.arange(len(taken))
    codes = table.take(slots)
    clashing = np.flatnonzero(values[rows].take(codes) != values)
    _, first, own = np.unique(values[clashing], return_index=True, return_inverse=True)
    codes[clashing] = len(rows) + own
    return np.concatenate([rows, clashing[first]]), codes


def without_most_repeats(values: np.ndarray) -> np.ndarray:
    """An array with the same set of values: far shorter if they are few, else `values` itself."""
    if len(values) <= 8 * _SORTED:
        return values
    if len(np.unique(values[:: len(values) // _SORTED | 1])) > 0.8 * _SORTED:
        return values
    slots = _hashes(values)
    slots >>= np.uint64(48)
    slots = slots.view(np.int64)
    table = np.full(2**16, values[0])
    table[slots] = values
    return np.concatenate([table[table != values[0]], values[:1], values[table[slots] != values]])
