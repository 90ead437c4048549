"""Labels that differ, but may well be meant as one. They are found, and never merged."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxsmooth._frames.data.plain import kind_of
from jaxsmooth._frames.data.text import label_text, label_texts, short_text, text_array

Pair = tuple[str, str]

_MANY = 1000  # levels, beyond which those that cannot match are first set aside
_INVISIBLE = "[\xad\u034f\u180e\u200b-\u200f\u202a-\u202e\u2060-\u2064\u2066-\u2069\ufe0f\ufeff]"
_SPACES = "\t\n\v\f\r\x1c\x1d\x1e\x1f\x85\u1680\u2028\u2029"  # those that NFKC leaves as they are
_TRUTHS = {"true": "1", "t": "1", "yes": "1", "y": "1", "false": "0", "f": "0", "no": "0", "n": "0"}


def _joined(texts: Sequence[str]) -> str:
    """One string, with NULs between the labels: a million of them are then folded at once."""
    joined = "\0".join(texts)
    if joined.count("\0") < len(texts):
        return joined
    if 2 * sum("\0" in text for text in texts) > len(texts):  # binary ids have no spelling
        return "\0".join("x" + text.encode(errors="surrogatepass").hex() for text in texts)
    return "\0".join(text.rstrip("\0").replace("\0", "\1") for text in texts)


def _folded(joined: str) -> str:
    """Without case, normal form, spaces and a word's final dot.

    A space stays between digits, as 1 12 is not 11 2.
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


def _repeats(texts: Sequence[str], keys: Sequence[str]) -> list[Pair]:
    if len(set(keys)) == len(keys):
        return []
    first: dict[str, str] = {}
    pairs = ((first.setdefault(key, text), text) for key, text in zip(keys, texts, strict=True))
    return [(a, b) for a, b in pairs if a != b]


class Folded(NamedTuple):
    """Distinct texts, and in one string what is left of each without its case, spaces and form."""

    texts: Sequence[str]
    keys: str
    alike: bool  # whether two keys can be equal

    @classmethod
    def of(cls, texts: Sequence[str]) -> "Folded":
        joined = _joined(texts)
        folded = _folded(joined)
        return cls(texts, f"\0{folded}\0", joined not in (folded, folded.upper()))

    def among(self, keys: Collection[str]) -> list[str]:
        """The texts that fold to one of these."""
        if not any(key[:1] in self.keys and f"\0{key}\0" in self.keys for key in keys):
            return []
        pairs = zip(self.texts, self.keys[1:-1].split("\0"), strict=True)
        return [text for text, key in pairs if key in keys]

    def twins(self) -> list[Pair]:
        """Pairs of texts that fold to the same."""
        return _repeats(self.texts, self.keys[1:-1].split("\0")) if self.alike else []


def _number(text: str) -> str:
    """The plain spelling of a number, or else the text."""
    whole, _, fraction = text.partition(".")
    if whole.isdigit() and not fraction.strip("0"):
        return whole
    with suppress(ValueError):
        return label_text(float(text))
    return text


def _keys(texts: Sequence[str], comma: str = ".") -> list[str]:
    """What is left of each text without its spelling, if a comma stands for `comma`."""
    joined = "\0" + _folded(_joined(texts)).replace(",", comma).replace("\N{MINUS SIGN}", "-")
    joined = re.sub(r"0(?<![\d.]0)0*(?=\d)", "", joined)
    if any(mark in joined for mark in (".", "+", "e-")):
        joined = re.sub(r"(?<=\0)[-+]?[\d.]+(e[-+]?\d+)?(?![^\0])", lambda m: _number(m[0]), joined)
    return joined[1:].split("\0")


def respelled(texts: Sequence[str]) -> list[Pair]:
    """Pairs of distinct texts that are one number or one boolean, as 3 and 003 are."""
    pairs = _repeats(texts, _keys(texts))
    return [p for p in pairs if any(re.fullmatch(r"-?\d[\d.e-]*|True|False", own) for own in p)]


def _signatures(texts: np.ndarray) -> np.ndarray:
    """For a NumPy string array, sums over the characters that no change of spelling adds."""
    points = np.ascontiguousarray(texts).view(np.uint32).reshape(len(texts), -1)
    weights = np.zeros(int(points.max()) + 1, np.uint32)
    weights[points] = 1
    for point in np.flatnonzero(weights).tolist():
        kept = (own for own in _folded(chr(point)) if own.isalnum() and own != "0")
        weights[point] = sum(ord(own) ** 3 for own in kept) % 2**32
    return np.einsum("ij->i", weights[points])


def _text_matches(new: list[str], old: list[str], boolean: bool) -> Iterator[Pair]:
    commas = any("," in "".join(texts) for texts in (new, old))
    for comma in (".", "") if commas else (".",):
        ours, theirs = _keys(new, comma), _keys(old, comma)
        if boolean:
            ours, theirs = ([_TRUTHS.get(key, key) for key in own] for own in (ours, theirs))
        if shared := set(ours).intersection(theirs):
            known = {key: text for key, text in zip(theirs, old, strict=True) if key in shared}
            yield from ((text, known[k]) for k, text in zip(ours, new, strict=True) if k in known)
            return


def _rounded_matches(new: np.ndarray, old: np.ndarray) -> Iterator[Pair]:
    """Fractions that are equal in single precision."""
    new = new[new != np.floor(new)]
    with np.errstate(over="ignore"):
        ours, theirs = new.astype(np.float32), old.astype(np.float32)
    _, i, j = np.intersect1d(ours, theirs, return_indices=True)
    return zip(label_texts(new[i]), label_texts(old[j]), strict=True)


def _day_matches(new: np.ndarray, old: np.ndarray) -> Iterator[Pair]:
    """Dates, against times on those days or at their midnight in some zone."""
    days = [own.astype("M8[D]") for own in (new, old)]
    dated = [bool((day == own).all()) for day, own in zip(days, (new, old), strict=True)]
    for hours in (0, 14) if dated[0] != dated[1] else ():
        ours, theirs = ((own + np.timedelta64(hours, "h")).astype("M8[D]") for own in (new, old))
        _, i, j = np.intersect1d(ours, theirs, return_indices=True)
        if len(i):
            return zip(label_texts(new[i]), label_texts(old[j]), strict=True)
    return iter(())


def near_matches(new: np.ndarray, levels: np.ndarray) -> list[Pair]:
    """Labels that are not among the `levels`, each with a level that it would be if respelled."""
    kinds = {kind_of(new), kind_of(levels)}
    if "text" in kinds:
        texts = text_array(label_texts(new))
        if len(levels) > _MANY and levels.dtype.kind == texts.dtype.kind == "U":
            levels = levels[np.isin(_signatures(levels), _signatures(texts))]
        found = _text_matches(texts.tolist(), label_texts(levels), "boolean" in kinds)
        return list(found) if len(levels) else []
    if kinds == {"time"}:
        return list(_day_matches(new, levels))
    if kinds == {"number"} and new.dtype.kind == "f":
        return list(_rounded_matches(new, levels))
    return []


def are_incomparable(new: np.ndarray, levels: np.ndarray) -> bool:
    """Whether one side holds times or durations, and the other might in a form of its own."""
    timed, other = sorted((new, levels), key=lambda own: own.dtype.kind not in "Mm")
    if timed.dtype.kind not in "Mm" or timed.dtype.kind == other.dtype.kind:
        return False
    if kind_of(other) != "text":
        return True
    texts = [text for text in other[:100].tolist() if re.search(r"\d", text)]
    dates = (*texts, *label_texts(timed[:100]))
    return bool(texts) and not all(re.fullmatch(r"\d{4}-\d\d-\d\d", text) for text in dates)


def listed_pairs(pairs: Sequence[Pair], link: str = "and") -> str:
    """The first few pairs, with escapes wherever the two would look the same."""
    shown = []
    for pair in pairs[:3]:
        alike = len({unicodedata.normalize("NFKC", text) for text in pair}) == 1
        a, b = ((ascii if alike else repr)(short_text(text)) for text in pair)
        shown.append(f"{a} {link} {b}")
    return "; ".join(shown) + (f"; and {len(pairs) - 3:,} more" if pairs[3:] else "")
