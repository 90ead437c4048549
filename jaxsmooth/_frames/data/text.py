"""Labels as text: how they are stored, how they are spelled, and how messages list them."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np

_WIDEST = 128  # characters that an array of fixed width may have
_SHOWN = 60  # characters of a label in a message or a table


def text_array(texts: Sequence[str]) -> np.ndarray:
    """The texts as an array, whose memory is proportional to their total length.

    NumPy pads every string to the longest, and drops NULs at its end. Where either would matter,
    the array holds Python's strings.
    """
    joined = "".join(texts)
    width = max(map(len, texts), default=0)
    mostly_padding = width * len(texts) > 4 * len(joined) + 2**20
    if width > _WIDEST or mostly_padding or "\0" in joined:
        return np.array(texts, object)
    return np.array(texts, f"U{max(width, 1)}")


def _decimal_text(label: Decimal) -> str:
    """A decimal spelled like the integer or float that it equals, or else with all its digits."""
    nearest_float = float(label)
    if not np.isfinite(nearest_float):
        return str(label)
    if label == int(label):
        return str(int(label))
    if Decimal(str(nearest_float)) == label:
        return str(nearest_float)
    return f"{label:f}".rstrip("0")


def label_text(label: Any) -> str:
    """A label as it is shown, and as it is compared with labels of another type."""
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    if isinstance(label, float | np.floating) and label.is_integer():
        return str(int(label))
    if isinstance(label, Decimal):
        return _decimal_text(label)
    return str(label)


def label_texts(labels: np.ndarray) -> list[str]:
    """`label_text` of each label in an array."""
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
    """The first few labels, quoted and separated by commas, for a message."""
    shown = ", ".join(repr(short_text(label)) for label in labels[:most])
    return shown + (", ..." if len(labels) > most else "")
