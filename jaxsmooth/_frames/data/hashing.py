"""Finding the equal values of a long array with a hash table, which is faster than sorting it."""

import numpy as np

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio
_SHORT = 4096  # up to this many values, a sort is faster


def _slots(values: np.ndarray, bits: int) -> np.ndarray:
    """Each value's slot in a table of `2^bits`, by multiplicative hashing of its bytes."""
    word_size = next(size for size in (8, 4, 2, 1) if values.itemsize % size == 0)
    words = np.ascontiguousarray(values).view(f"u{word_size}").reshape(len(values), -1)
    if words.shape[1] == 1:
        hashes = words[:, 0] * _MULTIPLIER
    else:
        hashes = np.einsum("ij,j->i", words, np.cumprod(np.full(words.shape[1], _MULTIPLIER)))
    hashes >>= np.uint64(64 - bits)
    return hashes.view(np.int64)


def find_equal(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row for each distinct value, and codes such that `values[rows][codes] == values`.

    Rarely, `values[rows]` has repeats.
    """
    if len(values) <= _SHORT:
        return np.unique(values, return_index=True, return_inverse=True)[1:]
    # Each slot of the table keeps one of the rows that fall in it.
    bits = len(values).bit_length()
    slots = _slots(values, bits)
    table = np.full(2**bits, -1)
    table[slots] = np.arange(len(values))
    taken = np.flatnonzero(table >= 0)
    rows = table[taken]
    table[taken] = np.arange(len(taken))
    codes = table.take(slots)

    # The rows whose value differs from the one that their slot kept are coded by sorting.
    collided = np.flatnonzero(values[rows].take(codes) != values)
    _, first, extra_codes = np.unique(values[collided], return_index=True, return_inverse=True)
    codes[collided] = len(rows) + extra_codes
    return np.concatenate([rows, collided[first]]), codes


def without_most_repeats(values: np.ndarray) -> np.ndarray:
    """An array with the same set of values: far shorter if few are distinct, else `values`."""
    if len(values) <= 8 * _SHORT:
        return values
    odd_stride = len(values) // _SHORT | 1
    if len(np.unique(values[::odd_stride])) > 0.8 * _SHORT:  # a sample is mostly distinct
        return values
    slots = _slots(values, 16)
    table = np.full(2**16, values[0])
    table[slots] = values
    kept = table[table != values[0]]
    collided = values[table[slots] != values]
    return np.concatenate([kept, values[:1], collided])
