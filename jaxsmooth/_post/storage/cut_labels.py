"""Save labels that an array of fixed-width text cannot hold.

NumPy pads every text of an array to the longest, so one very long label could make the array vast.
It also drops any null characters at the end of a text. Such labels are cut short in the array, and
are saved whole beside it, as one run of UTF-8 bytes.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from jaxsmooth._frames.data.text import text_array

_SPARE = 2**20  # any array may have this many characters of padding
_STUB = 32  # the characters that are left of a cut label, before its position is appended


def cut_levels(levels: np.ndarray) -> tuple[np.ndarray, dict[str, Any] | None]:
    """The array to save; and, if it cuts any labels, their positions and their whole text."""
    if levels.dtype.kind != "O":
        return levels, None
    texts = levels.tolist()
    # Padding may take the array to four times the length of its texts, and `_SPARE` more.
    width = max((4 * sum(map(len, texts)) + _SPARE) // len(texts), _STUB)
    positions = [i for i, text in enumerate(texts) if len(text) > width or text.endswith("\0")]
    if not positions:
        return np.array(texts, str), None
    encoded = [texts[i].encode(errors="surrogatepass") for i in positions]
    for i in positions:
        texts[i] = f"{texts[i][:_STUB]}...{i}"
    whole = {
        "positions": np.array(positions, np.int64),
        "ends": np.cumsum([len(text) for text in encoded], dtype=np.int64),
        "text": np.frombuffer(b"".join(encoded), np.uint8),
    }
    return np.array(texts, str), whole


def whole_levels(levels: np.ndarray, whole: dict[str, Any] | None) -> np.ndarray:
    """The inverse of `cut_levels`."""
    is_narrow = levels.itemsize <= 4 * _STUB  # a character takes four bytes
    if levels.dtype.kind != "U" or (whole is None and is_narrow):
        return levels
    texts = levels.tolist()
    if whole is not None:
        encoded = whole["text"].tobytes()
        ends = [0, *whole["ends"].tolist()]
        if ends != sorted(ends) or ends[-1] != len(encoded) or whole["positions"].min() < 0:
            raise ValueError("its cut labels do not match their text")
        for i, (start, end) in zip(whole["positions"].tolist(), pairwise(ends), strict=True):
            texts[i] = encoded[start:end].decode(errors="surrogatepass")
    return text_array(texts)
