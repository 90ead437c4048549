"""How terms become products of bases: which contrasts each factor gets, and what is centred."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

from jaxsmooth._frames.formula.algebra import Product
from jaxsmooth._frames.formula.atoms import Atom, Smooth, Variable


class Coding(NamedTuple):
    """An atom within one product. `how` is "smooth", "raw", "centered" or a factor's coding."""

    atom: Atom
    how: str


def _subsets(atoms: Sequence[Atom]) -> Iterator[frozenset[Atom]]:
    for size in range(len(atoms) + 1):
        yield from map(frozenset, combinations(atoms, size))


def _centered(
    summand: frozenset[Atom], numeric: Iterable[Atom], spanned: set[frozenset[Atom]]
) -> list[Atom]:
    """The numeric atoms whose centring changes a summand only by summands that the model has."""
    found: list[Atom] = []
    for atom in numeric:
        if all(summand - {atom} - others in spanned for others in _subsets(found)):
            found.append(atom)
    return found


def _absorb(
    summands: list[frozenset[Atom]], factors: Sequence[Atom]
) -> list[tuple[frozenset[Atom], frozenset[Atom]]]:
    """Join summands `p` and `p x contrasts` into `p x indicators`. Gives (atoms, fully coded)."""
    joined = [(summand, frozenset[Atom]()) for summand in summands]
    for factor in factors:
        for summand, full in list(joined):
            if factor in summand and (summand - {factor}, full) in joined:
                joined[joined.index((summand, full))] = (summand, full | {factor})
                joined.remove((summand - {factor}, full))
    return joined


def carries_constant(terms: Sequence[Product], is_factor: Callable[[Atom], bool]) -> bool:
    """Whether the levels of some factor can stand in for the intercept."""
    unsmoothed = ([atom for atom in term if not isinstance(atom, Smooth)] for term in terms)
    return any(own and all(map(is_factor, own)) for own in unsmoothed)


def code_terms(
    terms: Sequence[Product], is_factor: Callable[[Atom], bool], intercept: bool = True
) -> Iterator[tuple[Product, tuple[Coding, ...]]]:
    """Each term's products, which span what R's rules of marginality give, without redundancy.

    A factor or a smooth is the constant plus its contrasts, so a term has one summand for
    each subset of those. A term contributes the summands that no earlier term has. Without an
    intercept the constant goes to the first term of factors, and never to a smooth.
    """
    spanned: set[frozenset[Atom]] = {frozenset()} if intercept else set()
    coming = {frozenset[Atom]()} if carries_constant(terms, is_factor) else set()
    for term in terms:
        factors = [atom for atom in term if is_factor(atom)]
        numeric = [a for a in term if isinstance(a, Variable) and a not in factors]
        summands = [
            subset.union(numeric) for subset in _subsets([a for a in term if a not in numeric])
        ]
        new = [summand for summand in summands if summand not in spanned and (summand or factors)]
        spanned.update(new)
        held = spanned if frozenset() in spanned else spanned | coming
        for summand, full in _absorb(new, factors):
            fewer = (summand - dropped for dropped in _subsets(list(full)))
            centered = set(numeric).intersection(*(_centered(p, numeric, held) for p in fewer))
            penalized = any(isinstance(atom, Smooth) for atom in summand)
            how = dict.fromkeys(term, "smooth") | dict.fromkeys(numeric, "raw")
            how |= dict.fromkeys(factors, "orthonormal" if penalized else "treatment")
            how |= dict.fromkeys(full, "full") | dict.fromkeys(centered, "centered")
            yield term, tuple(Coding(atom, how[atom]) for atom in term if atom in summand)
