"""Expanding the right side of a formula into terms, by the algebra of Wilkinson and Rogers.

A term is a set of atoms (variables and smooths), and the operators are those of R:

    a:b       the interaction of a and b
    a * b     a + b + a:b
    a / b     a + a:b
    (a + b)^2 all interactions up to that order: a + b + a:b
    ... - a   the terms so far, without a
"""

from collections.abc import Iterable, Iterator
from typing import TypeAlias

from jaxsmooth._backend.names import quoted
from jaxsmooth._frames.formula.atoms import Atom, Smooth, Variable, read_predictor, read_smooth
from jaxsmooth._frames.formula.syntax import MistakeError, Node

MAX_TERMS = 1000
MAX_ORDER = 6
MAX_PRODUCTS = 500_000  # pairs of terms multiplied; only a formula that repeats itself comes near

Product = tuple[Atom, ...]

# For speed, the expansion works on integers. Each atom has an *index* in the list of all atoms, and
# a *key*. Smooths that differ only in their knots or df have two indexes but share one key, which
# is how a conflict between them is found.
_Term: TypeAlias = dict[int, int]  # from each atom's key to its index, in the order written
_Terms: TypeAlias = dict[frozenset[int], _Term]  # from the set of a term's keys to the term


def summands(node: Node) -> Iterator[tuple[bool, Node]]:
    """For each operand of a sum: whether it is added (or else subtracted), and the operand."""
    if node.kind != "sum":
        yield True, node
        return
    for operator, operand in zip(node.children[::2], node.children[1::2], strict=True):
        added = operator.text == "+"
        if operand.kind == "negative":
            yield not added, operand.children[0]
        else:
            yield added, operand


def note_reference(references: dict[str, str], variable: Variable, at: int) -> None:
    """Record the reference level of `C(g, ref=...)`, and refuse a second one for that column."""
    level = variable.reference
    if level is not None and references.setdefault(variable.column, level) != level:
        raise MistakeError(f"{variable.name} appears twice, with different reference levels.", at)


def _indexes(terms: _Terms) -> tuple[tuple[int, ...], ...]:
    """The indexes of each term's atoms, in order: a hashable form of the terms."""
    return tuple([tuple(term.values()) for term in terms.values()])


class Algebra:
    """Expands the sums of one formula: its fixed terms, and the left side of each bar."""

    def __init__(self) -> None:
        self._atoms: list[Atom] = []
        self._keys: dict[Atom, int] = {}
        self._index_of: dict[tuple[object, ...], int] = {}
        self._known_products: dict[tuple[object, ...], _Terms] = {}
        self._n_multiplied = 0
        self.references: dict[str, str] = {}  # the level that is to come first, by column

    def terms(self, operands: Iterable[tuple[bool, Node]]) -> tuple[Product, ...]:
        """The distinct terms of a sum, lowest order first."""
        ordered = sorted(_indexes(self._sum(operands)), key=len)
        return tuple([tuple([self._atoms[i] for i in term]) for term in ordered])

    def _single(self, atom: Atom) -> _Terms:
        """The sum whose only term is this atom."""
        key = self._keys.setdefault(atom, len(self._keys))
        identity = (key, atom.size) if isinstance(atom, Smooth) else (key,)
        index = self._index_of.setdefault(identity, len(self._atoms))
        if index == len(self._atoms):
            self._atoms.append(atom)
        return {frozenset([key]): {key: index}}

    def _add(self, terms: _Terms, new: Iterable[tuple[frozenset[int], _Term]], at: int) -> _Terms:
        """Add the new terms to `terms`, in place. A term that is there already stays as it is."""
        for keys, term in new:
            existing = terms.setdefault(keys, term)
            if existing != term:
                name = next(self._atoms[i].name for key, i in term.items() if existing[key] != i)
                raise MistakeError(f"{name} appears twice, with different knots or df.", at)
            if len(keys) > MAX_ORDER:
                raise MistakeError(f"An interaction may have at most {MAX_ORDER} factors.", at)
            if len(terms) > MAX_TERMS:
                raise MistakeError(f"A formula may expand to at most {MAX_TERMS} terms.", at)
        return terms

    def _sum(self, operands: Iterable[tuple[bool, Node]]) -> _Terms:
        terms: _Terms = {}
        for added, node in operands:
            operand = self._expand(node)
            if not added:
                removed = [keys for keys in operand if keys in terms]
                if not removed:
                    raise MistakeError(
                        "A minus removes a term, but this one is not in the model.", node.at
                    )
                for keys in removed:
                    del terms[keys]
            elif terms:
                self._add(terms, operand.items(), node.at)
            else:
                terms = dict(operand)
        return terms

    def _times(self, left: _Terms, operator: Node, right: _Terms) -> _Terms:
        """`left : right`, `left * right` or `left / right`.

        Two terms are joined as `a | b | a`, so that a's atoms keep both their places and their
        indexes.
        """
        terms = {} if operator.text == ":" else dict(left)
        if operator.text == "/":
            # (a + b) / c is a + b + a:b:c, so the whole left side acts as one term.
            self._n_multiplied += len(left)
            joined: _Term = {}
            for term in left.values():
                if len(joined) <= MAX_ORDER:
                    joined = joined | term | joined
            left = {frozenset(joined): joined}
        else:
            self._n_multiplied += len(left) * len(right)
        if operator.text == "*":
            self._add(terms, right.items(), operator.at)
        interactions = (
            (a_keys | b_keys, a | b | a)
            for a_keys, a in left.items()
            for b_keys, b in right.items()
        )
        self._add(terms, interactions, operator.at)
        if self._n_multiplied > MAX_PRODUCTS:
            raise MistakeError(
                f"A formula may multiply at most {MAX_PRODUCTS:,} pairs of terms.", operator.at
            )
        return terms

    def _product(self, node: Node) -> _Terms:
        """Operands joined by `*`, `/` or `:`, multiplied from left to right.

        A long formula that repeats itself stays cheap: a product that was seen before is looked
        up, and a step that changed nothing is skipped until some other step changes the terms.
        """
        operators = node.children[1::2]
        terms, *operands = map(self._expand, node.children[::2])
        steps = [
            (operator.text, _indexes(operand))
            for operator, operand in zip(operators, operands, strict=True)
        ]
        product = (_indexes(terms), *steps)
        if product in self._known_products:
            return self._known_products[product]
        idle_steps = set()
        for step, operator, operand in zip(steps, operators, operands, strict=True):
            if step in idle_steps:
                continue
            before = terms
            terms = self._times(before, operator, operand)
            if len(terms) == len(before) and _indexes(terms) == _indexes(before):
                idle_steps.add(step)
            else:
                idle_steps.clear()
        self._known_products[product] = terms
        return terms

    def _power(self, node: Node) -> _Terms:
        """All interactions up to an order. `x^2` is refused, where R silently reads it as x."""
        base, exponent = node.children
        base_terms = self._expand(base)
        order = float(exponent.text) if exponent.kind == "number" else 0.0
        if len(base_terms) < 2 or order < 1 or not order.is_integer():
            x = quoted(base.text) if base.kind == "name" else "x"
            raise MistakeError(
                "Among terms, a power crosses a sum with itself a whole number of times, as in "
                f"(a + b)^2. For a power of a number write I({x}^2), and for a curve s({x}).",
                node.at,
            )
        times = Node("symbol", "*", exponent.at)
        terms = base_terms
        for _ in range(min(int(order), MAX_ORDER + 1) - 1):
            n_before = len(terms)
            terms = self._times(terms, times, base_terms)
            if len(terms) == n_before:
                break
        return terms

    def _expand(self, node: Node) -> _Terms:
        if node.kind == "brackets":
            return self._expand(node.children[0])
        if node.kind == "sum":
            return self._sum(summands(node))
        if node.kind in ("product", "interaction"):
            return self._product(node)
        if node.kind == "power":
            return self._power(node)
        if node.kind in ("number", "negative"):
            raise MistakeError(
                "Put arithmetic inside I(), as in I(2 * x). Among terms, the only numbers are "
                "1 and 0, added or taken from the whole sum.",
                node.at,
            )
        if node.kind == "bar" or node.matches("call", "offset"):
            raise MistakeError("Add a random effect or an offset as a term of its own.", node.at)
        if node.matches("call", "s"):
            return self._single(read_smooth(node))
        variable = read_predictor(node)
        note_reference(self.references, variable, node.at)
        return self._single(variable)
