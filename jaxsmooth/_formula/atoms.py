"""The factors of a formula's terms: columns, the fixed list of calls, and smooths."""

import math
from dataclasses import dataclass, field

from jaxsmooth._core.names import quoted
from jaxsmooth._formula.syntax import MistakeError, Node

TRANSFORMS = ("log", "log2", "log10", "log1p", "sqrt")
_FACTOR_CALLS = ("C", "factor", "as.factor")
_BASES = {"cubic": "cubic", "cr": "cubic", "tp": "cubic", "exp": "exp", "periodic": "periodic"}
_OPTIONS = ("k", "knots", "bs", "theta", "period", "df")


@dataclass(frozen=True)
class Variable:
    """A column, perhaps inside one of `TRANSFORMS`, or inside "C"."""

    column: str
    call: str | None = None

    @property
    def name(self) -> str:
        return f"{self.call}({quoted(self.column)})" if self.call else quoted(self.column)


@dataclass(frozen=True)
class Smooth:
    """`s(...)`. Two smooths are equal if they differ only in their `size`."""

    variables: tuple[Variable, ...]
    kind: str
    theta: float | None = None
    period: float | None = None
    k: int | str | None = field(default=None, compare=False)
    knots: tuple[float, ...] | None = field(default=None, compare=False)
    df: float | None = field(default=None, compare=False)

    @property
    def size(self) -> tuple[object, ...]:
        return self.k, self.knots, self.df

    @property
    def tunes_theta(self) -> bool:
        return self.kind == "exp" and self.theta is None

    @property
    def name(self) -> str:
        return f"s({', '.join(variable.name for variable in self.variables)})"


Atom = Variable | Smooth


def _spelled(node: Node, position: int, fallback: str) -> str:
    """An argument of a call, to show in a message."""
    found = node.children[position:]
    return quoted(found[0].text) if found and found[0].kind == "name" else fallback


def _unknown_call(node: Node) -> MistakeError:
    name, x, z = node.text, _spelled(node, 0, "x"), _spelled(node, 1, "z")
    short = name.rpartition(".")[2].lower()
    if name in ("te", "ti", "t2"):
        hint = f"Write a tensor product, with its main effects, as s({x}) * s({z})."
    elif name in ("poly", "bs", "ns", "cr", "lo", "S"):
        hint = f"Write a curve as s({x})."
    elif name in ("c", "ordered", "Categorical"):
        hint = f"Write a factor as C({x})."
    elif name in ("Error", "re", "random", "gr"):
        hint = "Write a random effect as (1 | g) or (1 | gr(g, by=h))."
    elif name == "Q":
        hint = "Put an odd column name in `backticks`."
    elif short in TRANSFORMS or short == "ln":
        hint = f"Write {'log' if short == 'ln' else short}({x})."
    elif short == "cbind":
        hint = 'Make the successes the response, with family="binomial" and trials=.'
    else:
        hint = (
            f"A formula is not code; it knows s, C, offset, {', '.join(TRANSFORMS)}. "
            "Compute anything else as a column of the data."
        )
    return MistakeError(f"Syntax error: unknown function {name[:40]}(). {hint}", node.at)


def read_name(node: Node) -> str:
    """The column of a bare name or of `C(name)`."""
    if node.kind == "call" and node.text in _FACTOR_CALLS and len(node.children) == 1:
        node = node.children[0]
    if node.kind != "name":
        raise _not_a_column(node)
    return node.text


def _not_a_column(node: Node) -> MistakeError:
    if node.kind == "string":
        return MistakeError(f"Quote a column with backticks: `{node.text[:40]}`.", node.at)
    return MistakeError(
        "Syntax error: expected the name of one column. A formula does no arithmetic, so compute "
        "this as a column of the data; log1p(y) is log(y + 1).",
        node.at,
    )


def read_variable(node: Node) -> Variable:
    if node.kind != "call" or node.text in ("s", "offset"):
        return Variable(read_name(node))
    if node.text not in TRANSFORMS + _FACTOR_CALLS:
        raise _unknown_call(node)
    if len(node.children) != 1:
        raise MistakeError(f"{node.text}() takes one column and nothing else.", node.at)
    if node.children[0].kind != "name":
        raise _not_a_column(node.children[0])
    return Variable(node.children[0].text, node.text if node.text in TRANSFORMS else "C")


def read_numeric(node: Node, role: str) -> Variable:
    variable = read_variable(node)
    if variable.call == "C":
        raise MistakeError(f"{role} must be numbers, not a factor.", node.at)
    return variable


def _number(node: Node, name: str) -> float:
    sign = 1.0
    if node.kind == "sum" and len(node.children) == 2:
        sign, node = -1.0, node.children[1]
    if node.kind != "number" or not math.isfinite(float(node.text)):
        raise MistakeError(f"{name} must be written out as a finite number.", node.at)
    return sign * float(node.text)


def _size(node: Node) -> int | str:
    if node.matches("string", "all"):
        return "all"
    k = float(node.text) if node.kind == "number" else 0.0
    if not (2 <= k < 1e15 and k.is_integer()):
        raise MistakeError('k must be a whole number from 2, or "all".', node.at)
    return int(k)


def _knots(node: Node) -> tuple[float, ...]:
    if node.kind != "list" and not node.matches("call", "c"):
        raise MistakeError("Write knots as a list of numbers: knots=[0, 5, 10].", node.at)
    knots = sorted({_number(child, "A knot") for child in node.children})
    if len(knots) < 2:
        raise MistakeError("A spline needs at least two distinct knots.", node.at)
    return tuple(knots)


def _kind(node: Node | None, call: Node, dimension: int) -> str:
    x, g = _spelled(call, 0, "x"), _spelled(call, 1, "g")
    bs = "tp" if node is None else node.text if node.kind == "string" else ""
    if bs in _BASES and dimension == 1:
        return _BASES[bs]
    if bs == "tp":
        return "thin_plate"
    if bs == "re" and dimension == 1:
        hint = f"Write a random intercept as (1 | {x})."
    elif bs == "re":
        hint = f"Write a random slope as (0 + {x} | {g}), with the grouping column after the bar."
    elif bs in ("fs", "sz"):
        hint = f"Write s({x}) + (s({x}) | {g}) for random curves, or s({x}) * {g} for fixed ones."
    elif bs in ("cc", "cp", "per"):
        hint = f'Write a periodic spline as s({x}, bs="periodic", period=24), with its own period.'
    elif bs in _BASES:
        hint = f"This bs takes one column. Write a tensor product as s({x}) * s({g})."
    else:
        hint = 'bs must be "cubic", "exp", "periodic" or "tp", in quotes.'
    raise MistakeError(hint, (node or call).at)


def _options(call: Node) -> dict[str, Node]:
    options: dict[str, Node] = {}
    for node in call.children:
        if node.kind == "number":
            raise MistakeError(f"Name this argument, as in k={node.text[:20]}.", node.at)
        if node.kind != "keyword":
            continue
        if node.text == "by":
            x, g = _spelled(call, 0, "x"), _spelled(node, 0, "g")
            raise MistakeError(
                f"s() has no by=. Write s({x}) * {g} for a curve that varies with {g}, or "
                f"s({x}) * C({g}) if its numbers are labels.",
                node.at,
            )
        if node.text not in _OPTIONS:
            raise MistakeError(
                f"s() has no {node.text[:40]}=. It takes {', '.join(_OPTIONS)}; "
                "to fix the smoothing, give df=, or pass params= to fit.",
                node.at,
            )
        if node.text in options:
            raise MistakeError(f"{node.text}= is given twice.", node.at)
        options[node.text] = node.children[0]
    return options


def _degrees(node: Node, free: int) -> float:
    df = _number(node, "df")
    if df <= free:
        line = " It counts the straight part, which alone is written without s()." * bool(free)
        raise MistakeError(f"df must be above {free} here.{line}", node.at)
    return df


def read_smooth(call: Node) -> Smooth:
    options = _options(call)
    given = [node for node in call.children if node.kind != "keyword"]
    kind = _kind(options.get("bs"), call, len(given))
    variables = tuple(read_numeric(node, "The input of s()") for node in given)
    if not 1 <= len(set(variables)) == len(variables) <= 3:
        raise MistakeError("s() takes one, two or three different columns.", call.at)
    for name, owner in (("theta", "exp"), ("period", "periodic")):
        if name in options and kind != owner:
            raise MistakeError(f'{name}= goes with bs="{owner}".', options[name].at)
    if kind == "periodic" and "period" not in options:
        raise MistakeError("A periodic spline needs its period, as in period=24.", call.at)
    if "knots" in options and "k" in options:
        raise MistakeError("Give k or knots, not both.", options["knots"].at)
    if "knots" in options and kind == "thin_plate":
        raise MistakeError("A thin-plate spline takes k, not knots.", options["knots"].at)
    theta = _number(options["theta"], "theta") if "theta" in options else None
    if theta is not None and theta < 0:
        raise MistakeError("theta cannot be negative.", options["theta"].at)
    period = _number(options["period"], "period") if "period" in options else None
    if period is not None and period <= 0:
        raise MistakeError("period must be positive.", options["period"].at)
    k = _size(options["k"]) if "k" in options else None
    if kind == "thin_plate" and isinstance(k, int) and k <= len(variables) + 1:
        raise MistakeError(f"k must be at least {len(variables) + 2} here.", options["k"].at)
    knots = _knots(options["knots"]) if "knots" in options else None
    free = 0 if kind == "periodic" else len(variables)
    df = _degrees(options["df"], free) if "df" in options else None
    return Smooth(variables, kind, theta, period, k, knots, df)
