"""Parsing the text of a formula into a tree of `Node`s. Nothing is ever evaluated as code.

The grammar follows R's formulas. From the loosest binding to the tightest:

    sum          product, joined by + or -
    product      interaction, joined by * or /
    interaction  signed, joined by :
    signed       a power, after any number of signs
    power        an atom, or atom ^ signed
    atom         name, number, string, name(arguments), [arguments], (sum) or (sum | sum)
"""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jaxsmooth._backend.names import name_end

MAX_LENGTH = 50_000
MAX_DEPTH = 20

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_SYMBOL = re.compile(r"\|\||\*\*|[~+\-*/^:|(),=\[\]]")
_UNSUPPORTED = {
    **dict.fromkeys("<>!&", "A formula makes no comparisons. Compute this one as a column."),
    ".": "A dot is not supported here. Name each column.",
    "%": "Write a / b for b nested in a. Put a column name with % in `backticks`.",
    "$": "Name the column alone, without its frame.",
}


class FormulaError(ValueError):
    """A formula that cannot be read. The message points at the place."""


class MistakeError(Exception):
    """A fault at the position `at`. The caller that has the text makes a `FormulaError` of it."""

    def __init__(self, message: str, at: int) -> None:
        super().__init__(message)
        self.at = at

    def shown_in(self, text: str) -> FormulaError:
        """The message, followed by the text around the fault and a caret under it."""
        start = max(self.at - 50, 0)
        stop = self.at + 40
        before = text[start : self.at]
        after = text[self.at : stop]
        if start:
            before = "..." + before
        if stop < len(text):
            after += "..."
        line = "".join(char if char.isprintable() else " " for char in before + after)
        return FormulaError(f"{self}\n    {line}\n    {' ' * len(before)}^")


class Node(NamedTuple):
    """A token or a branch of the tree, which begins at the position `at` of the text.

    A token's `kind` is name, number, string, symbol or end. A branch's is call, keyword, list,
    brackets, bar, power, negative, sum, product or interaction. The children of the last three are
    the operands, with an operator between each two. A sum has an operator before its first too.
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
        char = text[at]
        end = at + 1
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
            hint = _UNSUPPORTED.get(char, "Put odd column names in `backticks`.")
            raise MistakeError(f"Syntax error: unexpected {char!r}. {hint}", at)
        at = end
    yield Node("end", "", len(text))


def _check_depth(tokens: list[Node]) -> None:
    """Refuse brackets so deep that the parser's recursion could overflow."""
    depth = 0
    for token in tokens:
        if token.kind == "symbol":
            if token.text in ("(", "["):
                depth += 1
            elif token.text in (")", "]"):
                depth -= 1
            if depth > MAX_DEPTH:
                raise MistakeError(f"Brackets may be nested at most {MAX_DEPTH} deep.", token.at)


class _Parser:
    """A parser by recursive descent, with one method for each rule of the module's grammar.

    With `bare_bars` an argument may be `t | g` without brackets around it, as in `ar1(t | g)`.
    """

    def __init__(self, text: str, bare_bars: bool = False) -> None:
        if len(text) > MAX_LENGTH:
            raise MistakeError(f"A formula may have at most {MAX_LENGTH:,} characters.", MAX_LENGTH)
        self.tokens = list(_tokens(text))
        _check_depth(self.tokens)
        self.bare_bars = bare_bars
        self.position = 0
        self.power_depth = 0

    @property
    def next(self) -> Node:
        return self.tokens[self.position]

    def take(self, *symbols: str) -> Node | None:
        """Consume and return the next token if it is one of these symbols."""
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

    def joined(self, kind: str, symbols: tuple[str, ...], operand: Callable[[], Node]) -> Node:
        """Operands with one of the symbols between each two, or a single operand as it is."""
        children = [operand()]
        while operator := self.take(*symbols):
            children += [operator, operand()]
        if len(children) == 1:
            return children[0]
        return Node(kind, "", children[0].at, tuple(children))

    def sum(self) -> Node:
        at = self.next.at
        sign = self.take("+", "-") or Node("symbol", "+", at)
        children = [sign, self.product()]
        while operator := self.take("+", "-"):
            children += [operator, self.product()]
        if len(children) == 2 and sign.text == "+":
            return children[1]
        return Node("sum", "", at, tuple(children))

    def argument(self) -> Node:
        node = self.sum()
        bar = self.take("|", "||") if self.bare_bars else None
        if bar is None:
            return node
        return Node("bar", bar.text, node.at, (node, self.sum()))

    def product(self) -> Node:
        return self.joined("product", ("*", "/"), self.interaction)

    def interaction(self) -> Node:
        return self.joined("interaction", (":",), self.signed)

    def signed(self) -> Node:
        """A sign binds less tightly than a power: -x^2 is -(x^2)."""
        at = self.next.at
        negative = False
        while sign := self.take("+", "-"):
            negative ^= sign.text == "-"
        node = self.power()
        return Node("negative", "", at, (node,)) if negative else node

    def power(self) -> Node:
        base = self.atom()
        operator = self.take("^", "**")
        if operator is None:
            return base
        self.power_depth += 1
        if self.power_depth > MAX_DEPTH:
            raise MistakeError(f"Powers may be nested at most {MAX_DEPTH} deep.", operator.at)
        exponent = self.signed()
        self.power_depth -= 1
        return Node("power", "", base.at, (base, exponent))

    def atom(self) -> Node:
        token = self.next
        if self.take("("):
            inner = self.sum()
            bar = self.take("|", "||")
            if bar:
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
        nodes = []
        while not self.take(closing):
            node = self.argument()
            if node.kind == "name" and self.take("="):
                node = Node("keyword", node.text, node.at, (self.sum(),))
            nodes.append(node)
            if not self.take(","):
                self.expect(closing)
                break
        return tuple(nodes)


def read_sum(text: str) -> Node:
    """The tree of a text without a response, in which a bar needs no brackets around it."""
    parser = _Parser(text, bare_bars=True)
    node = parser.argument()
    if parser.next.kind != "end":
        raise parser.unexpected("'+' or the end")
    return node


def read_tree(text: str) -> tuple[Node, Node]:
    """The trees of the two sides of a formula."""
    parser = _Parser(text)
    if parser.next.kind == "end" or parser.next.matches("symbol", "~"):
        raise MistakeError("A formula begins with its response: y ~ s(x).", parser.next.at)
    response = parser.sum()
    parser.expect("~")
    terms = parser.sum()
    if parser.next.kind != "end":
        raise parser.unexpected("'+' or the end")
    return response, terms
