"""What tests and tables know of a model beyond its columns: its terms, and what each one reads."""

import dataclasses
from typing import NamedTuple


class Reading(NamedTuple):
    """What one basis reads. A factor's `coding` is "treatment", "orthonormal" or "full"."""

    name: str
    variables: tuple[str, ...]
    smooth: bool
    coding: str | None = None
    df: float | None = None  # that a smooth must have


@dataclasses.dataclass(frozen=True)
class Outline:
    readings: tuple[Reading, ...]  # one for each basis
    parts: tuple[tuple[int, ...], ...]  # as in the design
    term_names: tuple[str, ...]  # the term that each part belongs to

    @property
    def terms(self) -> dict[str, list[int]]:
        """The parts of each term. The intercept is not among them."""
        terms: dict[str, list[int]] = {}
        for part, name in enumerate(self.term_names):
            terms.setdefault(name, []).append(part)
        return terms

    @property
    def fixed_df(self) -> tuple[float | None, ...]:
        """As in the design."""
        by_basis = tuple(reading.df for reading in self.readings)
        return by_basis if any(by_basis) else ()

    @property
    def inputs(self) -> list[int]:
        """For each basis, its place among the distinct inputs. A factor may have two codings."""
        keys = [(reading.variables, reading.coding is None) for reading in self.readings]
        return [list(dict.fromkeys(keys)).index(key) for key in keys]

    def has_smooth(self, part: int) -> bool:
        return any(self.readings[i].smooth for i in self.parts[part])

    def _variables(self, parts: list[int]) -> set[str]:
        readings = (self.readings[i] for part in parts for i in self.parts[part])
        return {name for reading in readings for name in reading.variables}

    def containing(self, term: str) -> list[str]:
        """The terms that read all of this term's variables, and more."""
        terms = self.terms
        variables = self._variables(terms[term])
        return [name for name, parts in terms.items() if variables < self._variables(parts)]
