"""Why a column holds text where numbers were expected."""

import re

import numpy as np

from jaxsmooth._frames.data.plain import Column

_SHOWN = 40  # characters of a value
# Every reader of files takes these for numbers. Python takes more, such as "1_000" and " 12".
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def _reads_as_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def text_held(column: Column) -> str:
    """Words for what a column of text holds, with the value that kept it from being numbers.

    That value may be in none of the column's rows. A row of units under a file's header makes text
    of every column, even if the row is then dropped for its missing values.
    """
    assert column.labels is not None
    in_use = np.bincount(column.values, minlength=len(column.labels)) > 0
    used = column.labels[in_use].tolist()
    if column.foreign:
        return f"objects of type {column.foreign}, such as {used[0][:_SHOWN]!r}"
    places = {"": used, ", in a row that is left out": column.labels[~in_use].tolist()}
    for is_number in (_reads_as_number, _PLAIN_NUMBER.fullmatch):
        for place, texts in places.items():
            for text in texts:
                if not is_number(text):
                    return f"text such as {text[:_SHOWN]!r}{place}"
    return f"numbers that are stored as text, such as {used[0][:_SHOWN]!r}"
