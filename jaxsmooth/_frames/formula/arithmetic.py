"""Compiling arithmetic in a formula, such as `I(2 * x + 1)`, to the steps of `steps.py`.

Each expression also gets one standard spelling, which is its name in results. So `log( x+1 )` and
`log(x + 1)` are the same variable.
"""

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
    """The error for a node that stands where a column is expected."""
    if node.kind == "string":
        return MistakeError(f"Quote a column with backticks: `{node.text[:40]}`.", node.at)
    hint = " Multiply numbers with *." if node.kind == "interaction" else ""
    return MistakeError(f"Syntax error: expected {wanted}.{hint}", node.at)


def _constant(name: str) -> float:
    return math.pi if name == PI else math.nan


def read_number(node: Node, name: str) -> float:
    """A constant: a number, or arithmetic on numbers and pi. `name` is for the error."""
    value = math.nan
    if node.kind == "number":
        value = float(node.text)
    elif node.kind != "string":
        steps: list[StackStep] = []
        _compile(node, steps)
        if all(step.text in ("", PI) for step in steps):  # it reads no column, unless pi
            value = float(evaluate(tuple(steps), _constant))
    if not math.isfinite(value):
        raise MistakeError(f"{name} must be written out as a finite number.", node.at)
    return value


def read_arguments(call: Node, names: Sequence[str], usage: str) -> tuple[Node, dict[str, Node]]:
    """The first argument of a call, and the others by name.

    The others may be given by keyword, or by position in the order of `names`. `usage` describes
    them in the error for any other arguments.
    """
    positional = [node for node in call.children if node.kind != "keyword"]
    keywords = [(node.text, node.children[0]) for node in call.children if node.kind == "keyword"]
    options = dict([*zip(names, positional[1:], strict=False), *keywords])
    surplus_or_repeated = len(options) != len(call.children) - 1
    if not positional or surplus_or_repeated or options.keys() - {*names}:
        raise MistakeError(f"{call.text}() takes {usage}.", call.at)
    return positional[0], options


def _flag(options: dict[str, Node], name: str, default: bool) -> bool:
    if name not in options:
        return default
    node = options[name]
    if node.kind != "name" or node.text not in FLAGS:
        raise MistakeError(f"{name} must be TRUE or FALSE.", node.at)
    return FLAGS[node.text]


def read_poly(call: Node) -> tuple[str, tuple[Steps, ...]]:
    """The spelling of a call of `poly`, and the steps of each column that it makes."""
    usage = "one variable and its degree, as in poly(x, 2) or poly(x, 2, raw=TRUE)"
    x, options = read_arguments(call, ("degree", "raw"), usage)
    degree = read_number(options["degree"], "The degree of poly()") if "degree" in options else 1.0
    if not (1 <= degree <= MAX_DEGREE and degree.is_integer()):
        raise MistakeError(
            f"The degree of poly() must be a whole number from 1, and at most {MAX_DEGREE}.",
            options["degree"].at,
        )
    raw = _flag(options, "raw", False)
    inner, steps = read_expression(x)
    powers = range(1, int(degree) + 1)
    if raw:
        name = f"poly({inner}, {degree:g}, raw=TRUE)"
        return name, tuple(steps + with_number("^", power) for power in powers)
    name = f"poly({inner}, {degree:g})"
    return name, tuple((*steps, StackStep("poly", name, (degree, power))) for power in powers)


def _compile_scale(call: Node, steps: list[StackStep]) -> str:
    names = ("center", "scale")
    x, options = read_arguments(call, names, "one variable, and center=FALSE or scale=FALSE")
    flags = {name: _flag(options, name, True) for name in names}
    inner, inner_steps = read_expression(x)
    turned_off = [f"{name}=FALSE" for name in names if not flags[name]]
    spelling = f"scale({', '.join([inner, *turned_off])})"
    steps += inner_steps
    steps.append(StackStep("scale", spelling, tuple(flags.values())))
    return spelling


def _compile_call(call: Node, steps: list[StackStep]) -> str:
    if call.text == "scale":
        return _compile_scale(call, steps)
    if call.text == "poly":
        name, columns = read_poly(call)
        if len(columns) > 1:
            raise MistakeError(
                f"{name[:60]} has several columns, so it can only be a term, or a factor of one.",
                call.at,
            )
        steps += columns[0]
        return name
    if call.text in _MISPLACED:
        raise MistakeError(_MISPLACED[call.text], call.at)
    if call.text not in (*FUNCTIONS, "I"):
        raise unknown_call(call)
    usage = "one argument"
    if call.text == "log":
        usage += ". For another base, write log2(x), log10(x) or log(x) / log(3)"
    argument, _ = read_arguments(call, (), usage)
    inner = _compile(argument, steps)
    if call.text != "I":
        steps.append(StackStep(call.text))
    return f"{call.text}({inner})"


def _compile_operators(node: Node, steps: list[StackStep]) -> str:
    """A sum or a product, from left to right."""
    children = node.children
    negated = False
    if node.kind == "sum":  # which begins with its sign
        negated = children[0].text == "-"
        children = children[1:]
    spelling = _compile(children[0], steps)
    if negated:
        spelling = f"-{spelling}"
        steps.append(StackStep("negative"))
    words = [spelling]
    for operator, operand in zip(children[1::2], children[2::2], strict=True):
        words += [operator.text, _compile(operand, steps)]
        steps.append(StackStep(operator.text))
    return " ".join(words)


def _compile(node: Node, steps: list[StackStep]) -> str:
    """Append the steps that compute a node to `steps`, and return its spelling."""
    if node.kind in ("sum", "product"):
        return _compile_operators(node, steps)
    if node.kind == "call":
        return _compile_call(node, steps)
    if node.kind == "name":
        steps.append(StackStep("column", node.text))
        return quoted(node.text)
    if node.kind == "number":
        value = read_number(node, "A constant")
        steps.append(StackStep("number", constants=(value,)))
        return repr(value).removesuffix(".0")
    if node.kind == "brackets":
        return f"({_compile(node.children[0], steps)})"
    if node.kind == "negative":
        operand = _compile(node.children[0], steps)
        steps.append(StackStep("negative"))
        return f"-{operand}"
    if node.kind == "power":
        base = _compile(node.children[0], steps)
        exponent = _compile(node.children[1], steps)
        steps.append(StackStep("^"))
        return f"{base}^{exponent}"
    raise not_a_column(node, "a column, a number or arithmetic")


def read_expression(node: Node) -> tuple[str, Steps]:
    """The spelling and the steps of an expression, which must read some column."""
    steps: list[StackStep] = []
    name = _compile(node, steps)
    if not columns_read(tuple(steps)):
        raise MistakeError(f"{name[:60]} is a constant, but a column is needed here.", node.at)
    return name, tuple(steps)
