"""From the tree of an expression to its steps, and to one spelling of it."""

import math
from collections.abc import Sequence

from jaxsmooth._backend.names import quoted
from jaxsmooth._frames.formula.hints import unknown_call
from jaxsmooth._frames.formula.steps import (
    FUNCTIONS,
    MAX_DEGREE,
    PI,
    StackStep,
    Steps,
    columns_read,
    evaluate,
    with_number,
)
from jaxsmooth._frames.formula.syntax import MistakeError, Node

FACTOR_CALLS = ("C", "factor", "as.factor")
FLAGS = dict.fromkeys(("TRUE", "True", "T"), True) | dict.fromkeys(("FALSE", "False", "F"), False)
_MISPLACED = {
    "cbind": 'cbind(successes, failures) can only be the whole response, with family="binomial".',
    "offset": "Add an offset as a term of its own.",
    "s": "s() cannot be part of a number. Put the arithmetic inside it, as in s(log(x + 1)).",
} | dict.fromkeys(FACTOR_CALLS, "A factor cannot be part of a number.")


def not_a_column(node: Node, wanted: str = "the name of one column") -> MistakeError:
    if node.kind == "string":
        return MistakeError(f"Quote a column with backticks: `{node.text[:40]}`.", node.at)
    hint = " Multiply numbers with *." * (node.kind == "interaction")
    return MistakeError(f"Syntax error: expected {wanted}.{hint}", node.at)


def read_number(node: Node, name: str) -> float:
    """A number, or arithmetic on numbers and pi."""
    value = math.nan
    if node.kind == "number":
        value = float(node.text)
    elif node.kind != "string":
        steps: list[StackStep] = []
        _write(node, steps)
        if all(step.text in ("", PI) for step in steps):
            value = float(
                evaluate(tuple(steps), lambda column: math.pi if column == PI else math.nan)
            )
    if not math.isfinite(value):
        raise MistakeError(f"{name} must be written out as a finite number.", node.at)
    return value


def read_arguments(call: Node, names: Sequence[str], usage: str) -> tuple[Node, dict[str, Node]]:
    """The first argument of a call, and the others by name. They may come in the order of these."""
    plain = [node for node in call.children if node.kind != "keyword"]
    named = [(node.text, node.children[0]) for node in call.children if node.kind == "keyword"]
    options = dict([*zip(names, plain[1:], strict=False), *named])
    if not plain or len(options) != len(call.children) - 1 or options.keys() - {*names}:
        raise MistakeError(f"{call.text}() takes {usage}.", call.at)
    return plain[0], options


def _flag(options: dict[str, Node], name: str, default: bool) -> bool:
    node = options.get(name)
    if node is not None and (node.kind != "name" or node.text not in FLAGS):
        raise MistakeError(f"{name} must be TRUE or FALSE.", node.at)
    return default if node is None else FLAGS[node.text]


def read_poly(call: Node) -> tuple[str, tuple[Steps, ...]]:
    """Its spelling, and the steps of each of its columns."""
    usage = "one variable and its degree, as in poly(x, 2) or poly(x, 2, raw=TRUE)"
    x, options = read_arguments(call, ("degree", "raw"), usage)
    degree = read_number(options["degree"], "The degree of poly()") if "degree" in options else 1.0
    if not (1 <= degree <= MAX_DEGREE and degree.is_integer()):
        raise MistakeError(
            f"The degree of poly() must be a whole number from 1, and at most {MAX_DEGREE}.",
            options["degree"].at,
        )
    raw, (inner, steps) = _flag(options, "raw", False), read_expression(x)
    name = f"poly({inner}, {degree:g}{', raw=TRUE' * raw})"
    return name, tuple(
        steps + (with_number("^", power) if raw else (StackStep("poly", name, (degree, power)),))
        for power in range(1, int(degree) + 1)
    )


def _scale(call: Node, steps: list[StackStep]) -> str:
    names = ("center", "scale")
    x, options = read_arguments(call, names, "one variable, and center=FALSE or scale=FALSE")
    flags, (inner, own) = [_flag(options, name, True) for name in names], read_expression(x)
    off = [f"{name}=FALSE" for name, flag in zip(names, flags, strict=True) if not flag]
    name = f"scale({', '.join([inner, *off])})"
    steps += [*own, StackStep("scale", name, tuple(flags))]
    return name


def _call(call: Node, steps: list[StackStep]) -> str:
    if call.text == "scale":
        return _scale(call, steps)
    if call.text == "poly":
        name, (own, *others) = read_poly(call)
        if others:
            raise MistakeError(
                f"{name[:60]} has several columns, so it can only be a term, or a factor of one.",
                call.at,
            )
        steps += own
        return name
    if call.text in _MISPLACED:
        raise MistakeError(_MISPLACED[call.text], call.at)
    if call.text not in (*FUNCTIONS, "I"):
        raise unknown_call(call)
    bases = ". For another base, write log2(x), log10(x) or log(x) / log(3)" * (call.text == "log")
    inner = _write(read_arguments(call, (), f"one argument{bases}")[0], steps)
    steps += [StackStep(call.text)] * (call.text != "I")
    return f"{call.text}({inner})"


def _chain(node: Node, steps: list[StackStep]) -> str:
    """A sum or a product, from left to right."""
    signed = node.kind == "sum"
    first, *rest = node.children[signed:]
    words = [_write(first, steps)]
    if signed and node.children[0].text == "-":
        words = [f"-{words[0]}"]
        steps.append(StackStep("negative"))
    for operator, operand in zip(rest[::2], rest[1::2], strict=True):
        words += [operator.text, _write(operand, steps)]
        steps.append(StackStep(operator.text))
    return " ".join(words)


def _write(node: Node, steps: list[StackStep]) -> str:
    """Add a node's steps, and spell it."""
    if node.kind in ("sum", "product"):
        return _chain(node, steps)
    if node.kind == "call":
        return _call(node, steps)
    if node.kind == "name":
        steps.append(StackStep("column", node.text))
        return quoted(node.text)
    if node.kind == "number":
        value = read_number(node, "A constant")
        steps.append(StackStep("number", constants=(value,)))
        return repr(value).removesuffix(".0")
    if node.kind not in ("brackets", "negative", "power"):
        raise not_a_column(node, "a column, a number or arithmetic")
    words = [_write(child, steps) for child in node.children]
    if node.kind == "brackets":
        return f"({words[0]})"
    steps.append(StackStep("^" if node.kind == "power" else "negative"))
    return "^".join(words) if node.kind == "power" else f"-{words[0]}"


def read_expression(node: Node) -> tuple[str, Steps]:
    """Its spelling and its steps."""
    steps: list[StackStep] = []
    name = _write(node, steps)
    if not columns_read(tuple(steps)):
        raise MistakeError(f"{name[:60]} is a constant, but a column is needed here.", node.at)
    return name, tuple(steps)
