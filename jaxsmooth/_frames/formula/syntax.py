"""From the text of a formula to a tree. Nothing is ever evaluated."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jaxsmooth._backend.names import name_end

MAX_LENGTH = 50_000
MAX_DEPTH = 20

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_SYMBOL = re.compile(r"\|\||\*\*|[~+\-*/^:|(),=\[\]]")
_FOREIGN = {
    **dict.fromkeys("<>!&", "A formula makes no comparisons. Compute this one as a column."),
    ".": "A dot is not supported here. Name each column.",
    "%": "Write a / b for b nested in a. Put a column name with % in `backticks`.",
    "$": "Name the column alone, without its frame.",
}


class FormulaError(ValueError):
    """A formula that cannot be read. The message points at the place."""


class MistakeError(Exception):
    """A fault at one position of a formula, whose text the catcher knows."""

    def __init__(self, message: str, at: int) -> None:
        super().__init__(message)
        self.at = at

    def shown_in(self, text: str) -> FormulaError:
        start, stop = max(self.at - 50, 0), self.at + 40
        before = ("..." if start else "") + text[start : self.at]
        line = before + text[self.at : stop] + ("..." if stop < len(text) else "")
        line = "".join(char if char.isprintable() else " " for char in line)
        return FormulaError(f"{self}\n    {line}\n    {' ' * len(before)}^")


class Node(NamedTuple):
    """A token, or a branch.

    Tokens are of kind name, number, string, symbol or end. Branches are call, keyword, list,
    brackets, bar, power, negative, and the chains sum, product and interaction, whose children are
    the operands with an operator between each two. A sum begins with an operator.
    """

    kind: str
    text: str
    at: int
    children: tuple["Node", ...] = ()

    def matches(self, kind: str, text: str) -> bool:
        return self.kind == kind and self.text == text

    def unbracketed(self) -> "Node":
        return self.children[0].unbracketed() if self.kind == "brackets" else self


def _tokens(text: str) -> Iterator[Node]:
    at = 0
    while at < len(text):
        char, end = text[at], at + 1
        if char.isspace():
            pass
        elif char in "`'\"":
            end = text.find(char, at + 1) + 1
            if not end:
                raise MistakeError(f"This {char} is never closed.", at)
            yield Node("name" if char == "`" else "string", text[at + 1 : end - 1], at)
        elif char.isidentifier():
            end = name_end(text, at)
            yield Node("name", text[at:end], at)
        elif match := _NUMBER.match(text, at):
            end = match.end()
            yield Node("number", match[0], at)
        elif match := _SYMBOL.match(text, at):
            end = match.end()
            yield Node("symbol", match[0], at)
        else:
            hint = _FOREIGN.get(char, "Put odd column names in `backticks`.")
            raise MistakeError(f"Syntax error: unexpected {char!r}. {hint}", at)
        at = end
    yield Node("end", "", len(text))


def _check_depth(tokens: list[Node]) -> None:
    depth = 0
    for token in tokens:
        if token.kind == "symbol":
            depth += (token.text in "([") - (token.text in ")]")
            if depth > MAX_DEPTH:
                raise MistakeError(f"Brackets may be nested at most {MAX_DEPTH} deep.", token.at)


class _Parser:
    """Recursive descent, with the precedence of R's formulas."""

    def __init__(self, text: str, bare_bars: bool = False) -> None:
        if len(text) > MAX_LENGTH:
            raise MistakeError(f"A formula may have at most {MAX_LENGTH:,} characters.", MAX_LENGTH)
        self.tokens, self.bare_bars = list(_tokens(text)), bare_bars
        _check_depth(self.tokens)
        self.position = self.powers = 0

    @property
    def next(self) -> Node:
        return self.tokens[self.position]

    def take(self, *symbols: str) -> Node | None:
        token = self.next
        if token.kind != "symbol" or token.text not in symbols:
            return None
        self.position += 1
        return token

    def unexpected(self, wanted: str) -> MistakeError:
        token = self.next
        found = "the end" if token.kind == "end" else repr(token.text[:30])
        message = f"Syntax error: expected {wanted}, but found {found}."
        if self.bare_bars and token.kind == "symbol":
            message += ' Write, say, noise="ar1(t | g) + variance(c)".'
        elif token.kind == "symbol" and token.text in ("|", "||", ",", "="):
            message += " A random effect goes in brackets of its own: y ~ s(x) + (1 | g)."
        elif token.kind in ("name", "number"):
            message += " Put a name with spaces or a leading digit in `backticks`."
        return MistakeError(message, token.at)

    def expect(self, symbol: str) -> None:
        if not self.take(symbol):
            raise self.unexpected(repr(symbol))

    def chain(self, kind: str, symbols: tuple[str, ...], operand: Callable[[], Node]) -> Node:
        children = [operand()]
        while operator := self.take(*symbols):
            children += [operator, operand()]
        return Node(kind, "", children[0].at, tuple(children)) if children[1:] else children[0]

    def sum(self) -> Node:
        at = self.next.at
        children = [self.take("+", "-") or Node("symbol", "+", at), self.product()]
        while operator := self.take("+", "-"):
            children += [operator, self.product()]
        if len(children) == 2 and children[0].text == "+":
            return children[1]
        return Node("sum", "", at, tuple(children))

    def argument(self) -> Node:
        node = self.sum()
        bar = self.take("|", "||") if self.bare_bars else None
        return Node("bar", bar.text, node.at, (node, self.sum())) if bar else node

    def product(self) -> Node:
        return self.chain("product", ("*", "/"), self.interaction)

    def interaction(self) -> Node:
        return self.chain("interaction", (":",), self.signed)

    def signed(self) -> Node:
        """A sign binds less tightly than a power: -x^2 is -(x^2)."""
        at, negative = self.next.at, False
        while sign := self.take("+", "-"):
            negative ^= sign.text == "-"
        node = self.power()
        return Node("negative", "", at, (node,)) if negative else node

    def power(self) -> Node:
        base = self.atom()
        if not (operator := self.take("^", "**")):
            return base
        self.powers += 1
        if self.powers > MAX_DEPTH:
            raise MistakeError(f"Powers may be nested at most {MAX_DEPTH} deep.", operator.at)
        exponent = self.signed()
        self.powers -= 1
        return Node("power", "", base.at, (base, exponent))

    def atom(self) -> Node:
        token = self.next
        if self.take("("):
            inner = self.sum()
            if bar := self.take("|", "||"):
                node = Node("bar", bar.text, token.at, (inner, self.sum()))
            else:
                node = Node("brackets", "", token.at, (inner,))
            self.expect(")")
        elif self.take("["):
            node = Node("list", "", token.at, self.arguments("]"))
        elif token.kind in ("name", "number", "string"):
            self.position += 1
            node = token
            if token.kind == "name" and self.take("("):
                node = Node("call", token.text, token.at, self.arguments(")"))
        else:
            raise self.unexpected("a term")
        return node

    def arguments(self, closing: str) -> tuple[Node, ...]:
        found = []
        while not self.take(closing):
            node = self.argument()
            if node.kind == "name" and self.take("="):
                node = Node("keyword", node.text, node.at, (self.sum(),))
            found.append(node)
            if not self.take(","):
                self.expect(closing)
                break
        return tuple(found)


def read_sum(text: str) -> Node:
    """An expression without a response, in which a bar needs no brackets of its own."""
    parser = _Parser(text, bare_bars=True)
    node = parser.argument()
    if parser.next.kind != "end":
        raise parser.unexpected("'+' or the end")
    return node


def read_tree(text: str) -> tuple[Node, Node]:
    """The two sides of a formula."""
    parser = _Parser(text)
    if parser.next.kind == "end" or parser.next.matches("symbol", "~"):
        raise MistakeError("A formula begins with its response: y ~ s(x).", parser.next.at)
    response = parser.sum()
    parser.expect("~")
    terms = parser.sum()
    if parser.next.kind != "end":
        raise parser.unexpected("'+' or the end")
    return response, terms
