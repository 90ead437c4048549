"""Recognising text that people type for numbers, dates and missing values.

One stray entry such as "n/a" or "12 kg" makes a reader of files take a whole column for text. The
functions here find such entries for warnings and errors. They convert nothing.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxsmooth._frames.data.lookalikes import Folded
from jaxsmooth._frames.data.plain import Column

# `_CODES` are what software writes for a missing value. `_MARKS` adds what people type.
_CODES = frozenset({".", "?", "na", "n/a", "#n/a", "nan", "<na>", "null", "\\n"})
_MARKS = _CODES | frozenset(
    "nd n.d. n/d n.a. n.a nr nt nil none missing unknown bdl bql blq lod loq inf err".split()  # noqa: SIM905
)
_UNITS = frozenset(
    "% k m g kg mg μg ug mcg ng lb lbs oz l ml dl μl mm cm km μm nm in ft s ms sec min h hr hrs "  # noqa: SIM905
    "hour hours d day days wk week weeks mo month months y yr yrs year years °c °f".split()
)
_MONEY = r"(?:(?:us|[racs])?[$¢£¥\u20a0-\u20c0]|usd|eur|gbp|chf|jpy|cny|inr|rs\.?|kr\.?)"
_DIGITS = (
    r"(?:\d{1,3}(?:[,.'\u2019 _]\d{2,3})*[,.'\u2019 _]\d{3}|\d+)(?:[.,](?:\d+-?|-?$))?|[.,]\d+"
)
_NUMBER = (
    rf"['(]?(?P<bound>[<>≤≥]=?)?[~≈]? ?[-+]? ?{_MONEY}? ?[-+]?(?:{_DIGITS})"
    rf"(?:e[-+]?\d+|[/\u2044]\d+| ?[x\xd7] ?10\^?-?\d+)?\)?\** ?"
    rf"(?:{_MONEY}|(?P<unit>(?:[%‰°]|[^\W\d]){{1,12}}[23.]?(?:/[^\W\d]{{1,6}}[23]?){{0,2}}))?"
)
_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]m)? ?(?:z|utc|[-+]\d\d:?\d\d)?"
_DATE = (
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?\d\d(?:\d\d)?|\d{4}-(?:0\d|1[0-2])"
    rf"|\d\d?[-/. ]*{_MONTH}(?:[-/, ]*\d{{2,4}})?|{_MONTH}[-/ ]*\d\d?(?:,? ?\d\d(?:\d\d)?)?)"
    rf"(?:(?:t|,? ){_CLOCK})?|{_CLOCK}"
)
_RANGE = r"[\d.]+ ?(?:\+|- ?\d|to \d|or (?:more|less))"
_LONGEST = 40  # characters of a number or a date
_FEW = 10  # up to this many levels may well be grades or bins
_SHOWN = 40  # characters of a value in a message
# Every reader of files takes these for numbers. Python takes more, such as "1_000" and " 12".
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def _normalized(text: str) -> str:
    """The start of a text in lower case, with plain hyphens and single spaces."""
    text = unicodedata.normalize("NFKC", text[: _LONGEST + 20]).lower()
    return " ".join(re.sub("[\u2010-\u2015\u2212]", "-", text).replace("\ufeff", "").split())


def missing_codes(folded: Folded) -> list[str]:
    """Those of the labels that programs write for a missing value.

    "Na" is sodium and "Nan" a name. Among other codes of two capitals, "NA" is a region.
    """
    codes = [text for text in folded.among(_CODES) if text not in ("Na", "Nan", "Null")]
    if codes == ["NA"] and all(re.fullmatch("[A-Z]{2}", text) for text in folded.texts):
        return []
    return codes


class Spelling(NamedTuple):
    """Some texts, sorted by what each seems to be."""

    numbers: list[str]  # dates too
    marks: list[str]  # of a missing value, or of a bound such as <0.5
    words: list[str]


def _classify(texts: Sequence[str]) -> Spelling:
    spelling = Spelling([], [], [])
    unknown_units = {}
    for text in texts:
        plain = _normalized(text)
        number = re.fullmatch(_NUMBER, plain) if len(plain) <= _LONGEST else None
        if plain.strip("<>-") in _MARKS or re.fullmatch(r"[-.?*_/]*|#[a-z/0]+[!?]", plain):
            spelling.marks.append(text)
        elif len(plain) <= _LONGEST and re.fullmatch(_DATE, plain):
            spelling.numbers.append(text)
        elif number is None or number["unit"] in ("st", "nd", "rd", "th"):
            spelling.words.append(text)
        elif number["bound"]:
            spelling.marks.append(text)
        elif number["unit"] is None or number["unit"].partition("/")[0] in _UNITS:
            spelling.numbers.append(text)
        else:
            unknown_units[text] = number["unit"]
    # An unknown word after a number is a unit if all share it, unlike the letters of 1a, 1b, 2a.
    if len(unknown_units) > 1 and len(set(unknown_units.values())) == 1:
        spelling.numbers.extend(unknown_units)
    else:
        spelling.words.extend(unknown_units)
    return spelling


def _are_grades(numbers: Sequence[str]) -> bool:
    """Whether the texts are a few consecutive whole numbers, as among the grades K, 1, 2, 3."""
    whole = sorted(int(text) for text in numbers if text.isascii() and text.isdigit())
    if not whole or len(whole) != len(numbers):
        return False
    return len(whole) == whole[-1] - whole[0] + 1 <= _FEW


def mostly_numbers(texts: Sequence[str], rows: Mapping[str, int]) -> Spelling | None:
    """The levels of a factor by kind, if the column seems meant to hold numbers; else None.

    `rows` counts the rows of each level. It is empty if they were not counted.
    """
    if not any(character.isdigit() for text in texts for character in text[:_LONGEST]):
        return None
    spelling = _classify(texts)
    numbers, _, words = spelling
    if not words:
        return spelling if numbers else None
    counts = Counter(rows or texts)
    rows_of_numbers = sum(counts[text] for text in numbers)
    rows_of_words = sum(counts[text] for text in words)
    are_bins = len(texts) <= _FEW and any(re.match(_RANGE, _normalized(word)) for word in words)
    if are_bins or _are_grades(numbers):
        # Levels such as 12 and 13-15 make a sound factor, so the evidence must be stronger.
        is_numeric = rows_of_numbers >= 9 * rows_of_words
    elif len(numbers) > len(words):
        is_numeric = True
    else:
        is_numeric = len(numbers) > 1 and rows_of_numbers > rows_of_words
    return spelling if is_numeric else None


def _reads_as_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def text_held(column: Column) -> str:
    """What a column of text holds, for a message, with the value that kept it from being numbers.

    That value may be in none of the column's rows. A row of units under a file's header makes text
    of every column, even if the row is then dropped for its missing values.
    """
    assert column.labels is not None
    in_use = np.bincount(column.values, minlength=len(column.labels)) > 0
    used = column.labels[in_use].tolist()
    if column.foreign:
        return f"objects of type {column.foreign}, such as {used[0][:_SHOWN]!r}"
    texts_by_place = {"": used, ", in a row that is left out": column.labels[~in_use].tolist()}
    # Blame first what nobody takes for a number, and then what only Python does.
    for is_number in (_reads_as_number, _PLAIN_NUMBER.fullmatch):
        for place, texts in texts_by_place.items():
            for text in texts:
                if not is_number(text):
                    return f"text such as {text[:_SHOWN]!r}{place}"
    return f"numbers that are stored as text, such as {used[0][:_SHOWN]!r}"
