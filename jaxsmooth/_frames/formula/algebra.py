"""From an expression to its terms, by the algebra of Wilkinson and Rogers."""

from collections.abc import Iterable, Iterator
from typing import TypeAlias

from jaxsmooth._backend.names import quoted
from jaxsmooth._frames.formula.atoms import Atom, Smooth, Variable, read_predictor, read_smooth
from jaxsmooth._frames.formula.syntax import MistakeError, Node

MAX_TERMS = 1000
MAX_ORDER = 6
MAX_PRODUCTS = 500_000  # of two terms, in all: only a formula that repeats itself comes near

Product = tuple[Atom, ...]
# Atoms go by number, for speed. Smooths that differ only in their size share a key.
_Term: TypeAlias = dict[int, int]  # from each atom's key to its number, in the order written
_Terms: TypeAlias = dict[frozenset[int], _Term]


def summands(node: Node) -> Iterator[tuple[bool, Node]]:
    """Each operand of a sum, and whether it is added."""
    if node.kind == "sum":
        for operator, operand in zip(node.children[::2], node.children[1::2], strict=True):
            negative = operand.kind == "negative"
            yield (operator.text == "+") != negative, operand.children[0] if negative else operand
    else:
        yield True, node


def note_reference(references: dict[str, str], variable: Variable, at: int) -> None:
    level = variable.reference
    if level is not None and references.setdefault(variable.column, level) != level:
        raise MistakeError(f"{variable.name} appears twice, with different reference levels.", at)


def _spelling(terms: _Terms) -> tuple[tuple[int, ...], ...]:
    return tuple([tuple(term.values()) for term in terms.values()])


class Algebra:
    """Expands the expressions of one formula."""

    def __init__(self) -> None:
        self._atoms: list[Atom] = []
        self._keys: dict[Atom, int] = {}
        self._numbers: dict[tuple[object, ...], int] = {}
        self._chains: dict[tuple[object, ...], _Terms] = {}
        self._products = 0
        self.references: dict[str, str] = {}  # the level that is to come first, by column

    def terms(self, operands: Iterable[tuple[bool, Node]]) -> tuple[Product, ...]:
        """The distinct terms of a sum, lowest order first."""
        found = sorted(_spelling(self._sum(operands)), key=len)
        return tuple([tuple([self._atoms[i] for i in term]) for term in found])

    def _single(self, atom: Atom) -> _Terms:
        key = self._keys.setdefault(atom, len(self._keys))
        whole = (key, atom.size) if isinstance(atom, Smooth) else (key,)
        number = self._numbers.setdefault(whole, len(self._atoms))
        if number == len(self._atoms):
            self._atoms.append(atom)
        return {frozenset([key]): {key: number}}

    def _add(self, terms: _Terms, new: Iterable[tuple[frozenset[int], _Term]], at: int) -> _Terms:
        for keys, term in new:
            first = terms.setdefault(keys, term)
            if first != term:
                name = next(self._atoms[i].name for key, i in term.items() if first[key] != i)
                raise MistakeError(f"{name} appears twice, with different knots or df.", at)
            if len(keys) > MAX_ORDER:
                raise MistakeError(f"An interaction may have at most {MAX_ORDER} factors.", at)
            if len(terms) > MAX_TERMS:
                raise MistakeError(f"A formula may expand to at most {MAX_TERMS} terms.", at)
        return terms

    def _sum(self, operands: Iterable[tuple[bool, Node]]) -> _Terms:
        terms: _Terms = {}
        for added, node in operands:
            own = self._expand(node)
            if added:
                terms = self._add(terms, own.items(), node.at) if terms else dict(own)
            elif not [terms.pop(keys) for keys in own if keys in terms]:
                raise MistakeError(
                    "A minus removes a term, but this one is not in the model.", node.at
                )
        return terms

    def _times(self, left: _Terms, operator: Node, right: _Terms) -> _Terms:
        terms = {} if operator.text == ":" else dict(left)
        self._products += len(left) * (1 if operator.text == "/" else len(right))
        if operator.text == "*":
            self._add(terms, right.items(), operator.at)
        elif operator.text == "/":
            whole: _Term = {}
            for term in left.values():
                if len(whole) <= MAX_ORDER:
                    whole = whole | term | whole
            left = {frozenset(whole): whole}
        pairs = ((i | j, a | b | a) for i, a in left.items() for j, b in right.items())
        self._add(terms, pairs, operator.at)
        if self._products > MAX_PRODUCTS:
            raise MistakeError(
                f"A formula may multiply at most {MAX_PRODUCTS:,} pairs of terms.", operator.at
            )
        return terms

    def _chain(self, node: Node) -> _Terms:
        """Neither a chain that was seen before nor a step that changed nothing is done again."""
        operators, operands = node.children[1::2], [*map(self._expand, node.children[::2])]
        steps = [(op.text, _spelling(own)) for op, own in zip(operators, operands[1:], strict=True)]
        terms, idle = operands[0], set()
        chain = _spelling(terms), *steps
        if chain not in self._chains:
            for step, operator, right in zip(steps, operators, operands[1:], strict=True):
                if step not in idle:
                    before, terms = terms, self._times(terms, operator, right)
                    if len(terms) == len(before) and _spelling(terms) == _spelling(before):
                        idle.add(step)
                    else:
                        idle.clear()
            self._chains[chain] = terms
        return self._chains[chain]

    def _power(self, node: Node) -> _Terms:
        """All interactions up to an order. A single term is refused, where R ignores its power."""
        base, exponent = node.children
        terms = own = self._expand(base)
        order = float(exponent.text) if exponent.kind == "number" else 0.0
        if len(own) < 2 or order < 1 or not order.is_integer():
            x = quoted(base.text) if base.kind == "name" else "x"
            raise MistakeError(
                "Among terms, a power crosses a sum with itself a whole number of times, as in "
                f"(a + b)^2. For a power of a number write I({x}^2), and for a curve s({x}).",
                node.at,
            )
        for _ in range(min(int(order), MAX_ORDER + 1) - 1):
            before, terms = terms, self._times(terms, Node("symbol", "*", exponent.at), own)
            if len(terms) == len(before):
                break
        return terms

    def _variable(self, node: Node) -> Variable:
        variable = read_predictor(node)
        note_reference(self.references, variable, node.at)
        return variable

    def _expand(self, node: Node) -> _Terms:
        if node.kind == "brackets":
            return self._expand(node.children[0])
        if node.kind == "sum":
            return self._sum(summands(node))
        if node.kind in ("product", "interaction"):
            return self._chain(node)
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
        return self._single(
            read_smooth(node) if node.matches("call", "s") else self._variable(node)
        )
