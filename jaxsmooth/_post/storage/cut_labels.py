"""Labels that an array of fixed width cannot hold: cut short there, and kept whole beside it."""

from itertools import pairwise
from typing import Any

import numpy as np

from jaxsmooth._frames.data.text import text_array

_SPARE = 2**20  # characters of padding that any array may have
_STUB = 32  # characters that are left of a cut label, before its position


def cut_levels(levels: np.ndarray) -> tuple[np.ndarray, dict[str, Any] | None]:
    """The array to store, and the positions and UTF-8 text of the labels that it cuts."""
    if levels.dtype.kind != "O":
        return levels, None
    texts = levels.tolist()
    width = max((4 * sum(map(len, texts)) + _SPARE) // len(texts), _STUB)
    positions = [i for i, text in enumerate(texts) if len(text) > width or text.endswith("\0")]
    whole = [texts[i].encode(errors="surrogatepass") for i in positions]
    for i in positions:
        texts[i] = f"{texts[i][:_STUB]}...{i}"
    rest = {
        "positions": np.array(positions, np.int64),
        "ends": np.cumsum([len(text) for text in whole], dtype=np.int64),
        "text": np.frombuffer(b"".join(whole), np.uint8),
    }
    return np.array(texts, str), rest if positions else None


def whole_levels(levels: np.ndarray, rest: dict[str, Any] | None) -> np.ndarray:
    """The inverse of `cut_levels`."""
    if levels.dtype.kind != "U" or (rest is None and levels.itemsize <= 4 * _STUB):
        return levels
    texts = levels.tolist()
    if rest is not None:
        text, ends = rest["text"].tobytes(), [0, *rest["ends"].tolist()]
        if ends != sorted(ends) or ends[-1] != len(text) or rest["positions"].min() < 0:
            raise ValueError("its cut labels do not match their text")
        for i, (start, end) in zip(rest["positions"].tolist(), pairwise(ends), strict=True):
            texts[i] = text[start:end].decode(errors="surrogatepass")
    return text_array(texts)
