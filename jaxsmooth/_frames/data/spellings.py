"""Text that people type for numbers, dates and missing values. It is noticed, never converted."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxsmooth._frames.data.lookalikes import Folded

# What software writes for a missing value, and what people do besides.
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
_FEW = 10  # levels that may well be grades


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", text[: _LONGEST + 20]).lower()
    return " ".join(re.sub("[\u2010-\u2015\u2212]", "-", text).replace("\ufeff", "").split())


def missing_codes(folded: Folded) -> list[str]:
    """The labels that programs write for a missing value. Na is sodium, and Nan a name."""
    found = [text for text in folded.among(_CODES) if text not in ("Na", "Nan", "Null")]
    regions = found == ["NA"] and all(re.fullmatch("[A-Z]{2}", text) for text in folded.texts)
    return [] if regions else found


class Spelling(NamedTuple):
    """Some texts, by what they seem to be."""

    numbers: list[str]  # dates too
    marks: list[str]  # of a missing value, or of a bound such as <0.5
    words: list[str]


def _sort(texts: Sequence[str]) -> Spelling:
    found, units = Spelling([], [], []), {}
    for text in texts:
        plain = _plain(text)
        number = re.fullmatch(_NUMBER, plain) if len(plain) <= _LONGEST else None
        if plain.strip("<>-") in _MARKS or re.fullmatch(r"[-.?*_/]*|#[a-z/0]+[!?]", plain):
            found.marks.append(text)
        elif len(plain) <= _LONGEST and re.fullmatch(_DATE, plain):
            found.numbers.append(text)
        elif number is None or number["unit"] in ("st", "nd", "rd", "th"):
            found.words.append(text)
        elif number["bound"]:
            found.marks.append(text)
        elif number["unit"] is None or number["unit"].partition("/")[0] in _UNITS:
            found.numbers.append(text)
        else:
            units[text] = number["unit"]
    # Any other word is a unit if they all share it, unlike the letters of 1a, 1b and 2a.
    shared = len(units) > 1 and len(set(units.values())) == 1
    (found.numbers if shared else found.words).extend(units)
    return found


def mostly_numbers(texts: Sequence[str], rows: Mapping[str, int]) -> Spelling | None:
    """The texts by kind, if they seem meant as numbers. `rows` counts each one's, if known."""
    if not any(character.isdigit() for text in texts for character in text[:_LONGEST]):
        return None
    found = numbers, _, words = _sort(texts)
    if not words:
        return found if numbers else None
    counts = Counter(rows or texts)
    ours, others = (sum(counts[text] for text in own) for own in (numbers, words))
    steps = sorted(int(text) for text in numbers if text.isascii() and text.isdigit())
    grades = 0 < len(steps) == len(numbers) == steps[-1] - steps[0] + 1 <= _FEW  # K, 1, 2, 3
    bins = len(texts) <= _FEW and any(re.match(_RANGE, _plain(own)) for own in words)  # 12, 13-15
    if grades or bins:
        return found if ours >= 9 * others else None
    return found if len(numbers) > len(words) or (len(numbers) > 1 and ours > others) else None
