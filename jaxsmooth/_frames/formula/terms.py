"""Coding the terms of a formula: which contrasts each factor gets, and which numbers are centred.

The span of a factor, or of a smooth, is the constant plus its contrasts. A term therefore splits,
as in an analysis of variance, into one *component* for each subset of its factors and smooths:
`a:b` spans 1, a, b and a:b, each by contrasts. A numeric variable is in every component of its
term. A component is held here as the set of its atoms, and the constant is the empty set.

Each term contributes the components that no earlier term has. So the model spans what R's rules of
marginality give, without redundant columns.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

from jaxsmooth._frames.formula.algebra import Product
from jaxsmooth._frames.formula.atoms import Atom, Smooth, Variable

_Component = frozenset[Atom]
_CONSTANT: _Component = frozenset()


class Coding(NamedTuple):
    """How one atom enters one product of bases.

    `how` is "smooth" for a smooth, and "raw" or "centered" for a number. For a factor it is
    "treatment" or "orthonormal" for those contrasts, or "full" for an indicator of every level.
    """

    atom: Atom
    how: str


def _subsets(atoms: Sequence[Atom]) -> Iterator[frozenset[Atom]]:
    for size in range(len(atoms) + 1):
        yield from map(frozenset, combinations(atoms, size))


def _centerable(
    component: _Component, numeric: Iterable[Atom], spanned: set[_Component]
) -> list[Atom]:
    """The numeric atoms of a component that can be centred without changing the model's span.

    Centring x in `x:z` subtracts a multiple of z, so the model must have z. If z is centred as
    well, it must also have the constant.
    """
    centered: list[Atom] = []
    for atom in numeric:
        if all(component - {atom} - others in spanned for others in _subsets(centered)):
            centered.append(atom)
    return centered


def _with_indicators(
    components: list[_Component], factors: Sequence[Atom]
) -> list[tuple[_Component, frozenset[Atom]]]:
    """Merge each pair of components `p` and `p:contrasts(f)` into `p:indicators(f)`.

    Each result is a component, and those of its factors that are coded by indicators.
    """
    merged = [(component, frozenset[Atom]()) for component in components]
    for factor in factors:
        for component, full in list(merged):
            without_factor = (component - {factor}, full)
            if factor in component and without_factor in merged:
                merged[merged.index((component, full))] = (component, full | {factor})
                merged.remove(without_factor)
    return merged


def carries_constant(terms: Sequence[Product], is_factor: Callable[[Atom], bool]) -> bool:
    """Whether the levels of some factor can stand in for the intercept."""
    for term in terms:
        variables = [atom for atom in term if not isinstance(atom, Smooth)]
        if variables and all(map(is_factor, variables)):
            return True
    return False


def code_terms(
    terms: Sequence[Product], is_factor: Callable[[Atom], bool], intercept: bool = True
) -> Iterator[tuple[Product, tuple[Coding, ...]]]:
    """Each product of bases that the model needs, with the term that it belongs to.

    Without an intercept the constant goes to the first term of factors, and never to a smooth.
    """
    spanned = {_CONSTANT} if intercept else set()
    constant_will_come = carries_constant(terms, is_factor)
    for term in terms:
        factors = [atom for atom in term if is_factor(atom)]
        numeric = [atom for atom in term if isinstance(atom, Variable) and atom not in factors]
        with_contrasts = [atom for atom in term if atom not in numeric]
        components = [subset.union(numeric) for subset in _subsets(with_contrasts)]
        new = [component for component in components if component not in spanned]
        if not factors and _CONSTANT in new:
            new.remove(_CONSTANT)
        spanned.update(new)

        # Centring may count on the constant even if only a later term brings it.
        available = spanned
        if constant_will_come and _CONSTANT not in spanned:
            available = spanned | {_CONSTANT}

        for component, full in _with_indicators(new, factors):
            # A number is centred only if that is harmless in each component merged into this one.
            centered = set(numeric)
            for dropped in _subsets(list(full)):
                centered.intersection_update(_centerable(component - dropped, numeric, available))
            # Orthonormal contrasts keep a smooth's penalty from depending on the levels' order.
            is_penalized = any(isinstance(atom, Smooth) for atom in component)
            contrasts = "orthonormal" if is_penalized else "treatment"

            how = dict.fromkeys(term, "smooth")
            how |= dict.fromkeys(numeric, "raw")
            how |= dict.fromkeys(centered, "centered")
            how |= dict.fromkeys(factors, contrasts)
            how |= dict.fromkeys(full, "full")
            yield term, tuple(Coding(atom, how[atom]) for atom in term if atom in component)
