"""Labels as text: how they are held, and how they are shown."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np

_WIDEST = 128  # characters that an array of fixed width may have
_SHOWN = 60


def text_array(texts: Sequence[str]) -> np.ndarray:
    """An array in memory linear in the text.

    NumPy pads every string to the longest, and drops NULs at its end. Where either would matter,
    the array holds Python's strings.
    """
    joined, width = "".join(texts), max(map(len, texts), default=0)
    if width > _WIDEST or width * len(texts) > 4 * len(joined) + 2**20 or "\0" in joined:
        return np.array(texts, object)
    return np.array(texts, f"U{max(width, 1)}")


def label_text(label: Any) -> str:
    """A label as it is shown, and as it is compared with labels of another type."""
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    if isinstance(label, float | np.floating) and label.is_integer():
        return str(int(label))
    if isinstance(label, Decimal) and np.isfinite(near := float(label)):
        if label == int(label):
            return str(int(label))
        return str(near) if Decimal(str(near)) == label else f"{label:f}".rstrip("0")
    return str(label)


def label_texts(labels: np.ndarray) -> list[str]:
    if labels.dtype.kind in "UO":
        return labels.tolist()
    if labels.dtype.kind in "biu":
        return list(map(str, labels.tolist()))
    return list(map(label_text, labels))


def short_text(label: Any) -> str:
    """A label's text, without its middle if it is long."""
    text = label_text(label)
    return text if len(text) <= _SHOWN else f"{text[: _SHOWN - 23]}...{text[-20:]}"


def listed(labels: np.ndarray | Sequence[Any], most: int = 8) -> str:
    shown = ", ".join(repr(short_text(label)) for label in labels[:most])
    return shown + (", ..." if len(labels) > most else "")
