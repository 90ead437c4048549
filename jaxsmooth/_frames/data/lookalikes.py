"""Finding labels that differ but were probably meant as one, such as "Ann" and "ann ".

They are only reported, in warnings and errors, and never merged. To *fold* a text is to remove what
people vary without meaning to: its case, its spaces and its Unicode form.
"""

import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxsmooth._frames.data.plain import kind_of
from jaxsmooth._frames.data.text import label_text, label_texts, short_text, text_array

LabelPair = tuple[str, str]

_MANY = 1000  # beyond this many levels, a cheap test first sets aside those that cannot match
_INVISIBLE = "[\xad\u034f\u180e\u200b-\u200f\u202a-\u202e\u2060-\u2064\u2066-\u2069\ufe0f\ufeff]"
_SPACES = "\t\n\v\f\r\x1c\x1d\x1e\x1f\x85\u1680\u2028\u2029"  # those that NFKC leaves as they are
_TRUTHS = {"true": "1", "t": "1", "yes": "1", "y": "1", "false": "0", "f": "0", "no": "0", "n": "0"}


def _joined(texts: Sequence[str]) -> str:
    """The texts as one string, separated by NULs, so that a million can be folded in one call."""
    joined = "\0".join(texts)
    if joined.count("\0") < len(texts):
        return joined
    # Some texts hold NULs themselves. If most do, they are binary ids, which must not be folded.
    if 2 * sum("\0" in text for text in texts) > len(texts):
        return "\0".join("x" + text.encode(errors="surrogatepass").hex() for text in texts)
    return "\0".join(text.rstrip("\0").replace("\0", "\1") for text in texts)


def _folded(joined: str) -> str:
    """Joined texts without their case, Unicode form, spaces, and a dot after the last word.

    A space between two digits stays, as a tab, because "1 12" is not "11 2".
    """
    if not joined.isascii():
        joined = unicodedata.normalize("NFKD", re.sub(_INVISIBLE, "", joined))
    for space in _SPACES:
        joined = joined.replace(space, " ")
    while "  " in joined:
        joined = joined.replace("  ", " ")
    if " " in joined:
        joined = re.sub(r" (?<=\d )(?=\d)", "\t", joined).replace(" ", "")
    if "." in joined:
        joined = re.sub(r"\.(?<=[^\W\d]\.)(?![^\0])", "", joined)
    return joined.casefold()


def _pairs_with_equal_keys(texts: Sequence[str], keys: Sequence[str]) -> list[LabelPair]:
    """Each text whose key has occurred before, paired with the first text that had that key."""
    if len(set(keys)) == len(keys):
        return []
    first_with_key: dict[str, str] = {}
    pairs = []
    for key, text in zip(keys, texts, strict=True):
        first = first_with_key.setdefault(key, text)
        if first != text:
            pairs.append((first, text))
    return pairs


class Folded(NamedTuple):
    """Distinct texts with their folded forms."""

    texts: Sequence[str]
    keys: str  # the folded texts in one string, each between two NULs
    may_collide: bool  # False if folding changed nothing, or only lowered a text all in capitals

    @classmethod
    def of(cls, texts: Sequence[str]) -> "Folded":
        joined = _joined(texts)
        folded = _folded(joined)
        return cls(texts, f"\0{folded}\0", joined not in (folded, folded.upper()))

    def _split_keys(self) -> list[str]:
        return self.keys[1:-1].split("\0")

    def among(self, keys: Collection[str]) -> list[str]:
        """The texts that fold to one of these keys."""
        # The search for one character is much the faster, and rules out most keys.
        if not any(key[:1] in self.keys and f"\0{key}\0" in self.keys for key in keys):
            return []
        pairs = zip(self.texts, self._split_keys(), strict=True)
        return [text for text, key in pairs if key in keys]

    def equal_pairs(self) -> list[LabelPair]:
        """Pairs of texts that are equal once folded."""
        if not self.may_collide:
            return []
        return _pairs_with_equal_keys(self.texts, self._split_keys())


def _number(text: str) -> str:
    """The usual spelling of a number, such as 3 for 3.0 or +3. Other text is left as it is."""
    whole, _, fraction = text.partition(".")
    if whole.isdigit() and not fraction.strip("0"):
        return whole
    with suppress(ValueError):
        return label_text(float(text))
    return text


def _keys(texts: Sequence[str], comma: str = ".") -> list[str]:
    """The folded texts, with each number spelled in one way. Commas are replaced by `comma`."""
    joined = "\0" + _folded(_joined(texts)).replace(",", comma).replace("\N{MINUS SIGN}", "-")
    leading_zeros = r"0(?<![\d.]0)0*(?=\d)"
    joined = re.sub(leading_zeros, "", joined)
    if any(mark in joined for mark in (".", "+", "e-")):
        numeric_label = r"(?<=\0)[-+]?[\d.]+(e[-+]?\d+)?(?![^\0])"
        joined = re.sub(numeric_label, lambda match: _number(match[0]), joined)
    return joined[1:].split("\0")


def respelled(texts: Sequence[str]) -> list[LabelPair]:
    """Pairs of different texts that spell the same number or boolean, such as 3 and 003."""
    value = re.compile(r"-?\d[\d.e-]*|True|False")
    pairs = _pairs_with_equal_keys(texts, _keys(texts))
    return [(a, b) for a, b in pairs if value.fullmatch(a) or value.fullmatch(b)]


def _signatures(texts: np.ndarray) -> np.ndarray:
    """A checksum of each string in a NumPy array, which a change of spelling leaves as it is.

    It is a sum over the folded letters and the digits other than zero.
    """
    code_points = np.ascontiguousarray(texts).view(np.uint32).reshape(len(texts), -1)
    weights = np.zeros(int(code_points.max()) + 1, np.uint32)
    weights[code_points] = 1
    for code_point in np.flatnonzero(weights).tolist():
        counted = (char for char in _folded(chr(code_point)) if char.isalnum() and char != "0")
        weights[code_point] = sum(ord(char) ** 3 for char in counted) % 2**32
    return np.einsum("ij->i", weights[code_points])


def _text_matches(new: list[str], old: list[str], boolean: bool) -> list[LabelPair]:
    """New and old texts with the same key. With `boolean`, "yes", "true" and the like are 1."""
    # A comma is tried as a decimal mark first, and then as a separator of thousands.
    has_commas = any("," in "".join(texts) for texts in (new, old))
    readings = (".", "") if has_commas else (".",)
    for comma in readings:
        new_keys = _keys(new, comma)
        old_keys = _keys(old, comma)
        if boolean:
            new_keys = [_TRUTHS.get(key, key) for key in new_keys]
            old_keys = [_TRUTHS.get(key, key) for key in old_keys]
        shared = set(new_keys).intersection(old_keys)
        if shared:
            known = {key: text for key, text in zip(old_keys, old, strict=True) if key in shared}
            pairs = zip(new_keys, new, strict=True)
            return [(text, known[key]) for key, text in pairs if key in known]
    return []


def _matches_by_key(
    new: np.ndarray, old: np.ndarray, key: Callable[[np.ndarray], np.ndarray]
) -> list[LabelPair]:
    """New and old labels that are equal once `key` has been applied to both arrays."""
    _, in_new, in_old = np.intersect1d(key(new), key(old), return_indices=True)
    return list(zip(label_texts(new[in_new]), label_texts(old[in_old]), strict=True))


def _rounded_matches(new: np.ndarray, old: np.ndarray) -> list[LabelPair]:
    """New fractions and old labels that are equal in single precision."""
    fractions = new[new != np.floor(new)]
    with np.errstate(over="ignore"):
        return _matches_by_key(fractions, old, lambda labels: labels.astype(np.float32))


def _day_of(times: np.ndarray, hours_ahead: int = 0) -> np.ndarray:
    return (times + np.timedelta64(hours_ahead, "h")).astype("M8[D]")


def _day_matches(new: np.ndarray, old: np.ndarray) -> list[LabelPair]:
    """Dates on one side, matched to times on those days or at their midnight in some zone."""
    new_are_dates = (new.astype("M8[D]") == new).all()
    old_are_dates = (old.astype("M8[D]") == old).all()
    if new_are_dates == old_are_dates:
        return []
    # No zone is more than 14 hours ahead of UTC.
    same_day = _matches_by_key(new, old, _day_of)
    return same_day or _matches_by_key(new, old, lambda times: _day_of(times, 14))


def near_matches(new: np.ndarray, levels: np.ndarray) -> list[LabelPair]:
    """Pairs of a new label and a known level from which it differs only in spelling or type."""
    kinds = {kind_of(new), kind_of(levels)}
    if "text" in kinds:
        texts = text_array(label_texts(new))
        if len(levels) > _MANY and levels.dtype.kind == texts.dtype.kind == "U":
            levels = levels[np.isin(_signatures(levels), _signatures(texts))]
        if not len(levels):
            return []
        return _text_matches(texts.tolist(), label_texts(levels), "boolean" in kinds)
    if kinds == {"time"}:
        return _day_matches(new, levels)
    if kinds == {"number"} and new.dtype.kind == "f":
        return _rounded_matches(new, levels)
    return []


def are_incomparable(new: np.ndarray, levels: np.ndarray) -> bool:
    """Whether one side holds times or durations, and the other may hold them in another form.

    Equal times could not be recognised then, unless both sides read as plain ISO dates.
    """
    times, other = sorted((new, levels), key=lambda labels: labels.dtype.kind not in "Mm")
    if times.dtype.kind not in "Mm" or times.dtype.kind == other.dtype.kind:
        return False
    if kind_of(other) != "text":
        return True
    with_digits = [text for text in other[:100].tolist() if re.search(r"\d", text)]
    if not with_digits:
        return False
    texts = (*with_digits, *label_texts(times[:100]))
    return not all(re.fullmatch(r"\d{4}-\d\d-\d\d", text) for text in texts)


def listed_pairs(pairs: Sequence[LabelPair], link: str = "and") -> str:
    """The first few pairs for a message, with escapes wherever the two would look the same."""
    shown = []
    for a, b in pairs[:3]:
        look_alike = unicodedata.normalize("NFKC", a) == unicodedata.normalize("NFKC", b)
        spell = ascii if look_alike else repr
        shown.append(f"{spell(short_text(a))} {link} {spell(short_text(b))}")
    if len(pairs) > 3:
        shown.append(f"and {len(pairs) - 3:,} more")
    return "; ".join(shown)
