"""The factors of a formula's terms: columns, expressions and smooths."""

from dataclasses import dataclass, field

from jaxsmooth._backend.names import quoted
from jaxsmooth._frames.formula.arithmetic import (
    FACTOR_CALLS,
    FLAGS,
    not_a_column,
    read_arguments,
    read_expression,
    read_number,
    read_poly,
)
from jaxsmooth._frames.formula.hints import spelled
from jaxsmooth._frames.formula.steps import PI, TRANSFORMS, Steps, columns_read
from jaxsmooth._frames.formula.syntax import MistakeError, Node

_BASES = {"cubic": "cubic", "cr": "cubic", "tp": "cubic", "exp": "exp", "periodic": "periodic"}
_OPTIONS = ("k", "knots", "bs", "theta", "period", "df")


@dataclass(frozen=True)
class Variable:
    """A column, perhaps inside one of `TRANSFORMS`, or inside "C" with a `reference` level.

    Or else an expression, which `column` spells. It has the `steps` of each column that it makes.
    """

    column: str
    call: str | None = None
    steps: tuple[Steps, ...] = field(default=(), hash=False)
    reference: str | None = field(default=None, compare=False)

    @property
    def name(self) -> str:
        if self.steps:
            return self.column
        return f"{self.call}({quoted(self.column)})" if self.call else quoted(self.column)

    @property
    def pieces(self) -> tuple["Variable", ...]:
        """One for each column that it makes: only poly() has several."""
        if len(self.steps) < 2:
            return (self,)
        numbered = enumerate(self.steps, 1)
        return tuple(Variable(f"{self.name}[{i}]", steps=(own,)) for i, own in numbered)

    @property
    def columns(self) -> tuple[str, ...]:
        """Those that the data must have. Beside another column, pi may be the constant."""
        read = columns_read(self.steps[0]) if self.steps else (self.column,)
        return tuple(name for name in read if name != PI) or read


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


def read_name(node: Node) -> str:
    """The column of a bare name or of `C(name)`."""
    if node.kind == "call" and node.text in FACTOR_CALLS and len(node.children) == 1:
        node = node.children[0]
    if node.kind != "name":
        raise not_a_column(node)
    return node.text


def _kinds(call: Node) -> list[str]:
    return [child.kind for child in call.children]


def _level(node: Node) -> str:
    """A label, as the data's labels are shown."""
    if node.kind == "string":
        return node.text
    if node.kind == "name" and node.text in FLAGS:
        return str(FLAGS[node.text])
    if node.kind not in ("number", "sum"):
        raise MistakeError('ref must be a number, or a level in quotes: ref="placebo".', node.at)
    value = read_number(node, "ref")
    if node.text.isdigit():  # every digit of a long label counts
        return node.text.lstrip("0") or "0"
    return str(int(value) if value.is_integer() else value)


def _factor(call: Node) -> Variable:
    usage = f'one column, and perhaps its reference level: {call.text}(g, ref="placebo")'
    column, options = read_arguments(call, ("ref",), usage)
    if options and "keyword" not in _kinds(call):
        raise MistakeError(f"{call.text}() takes {usage}.", call.at)
    if column.kind != "name":
        raise not_a_column(column, "the name of one column, as labels take no arithmetic")
    return Variable(column.text, "C", reference=_level(options["ref"]) if options else None)


def read_variable(node: Node) -> Variable:
    """A factor, or a number of one column."""
    node = node.unbracketed()
    if node.kind == "name":
        return Variable(node.text)
    if node.kind == "call" and node.text in FACTOR_CALLS:
        return _factor(node)
    if node.kind == "call" and node.text in TRANSFORMS and _kinds(node) == ["name"]:
        return Variable(node.children[0].text, node.text)
    name, steps = read_expression(node)
    return Variable(name, steps=(steps,))


def read_numeric(node: Node, role: str) -> Variable:
    variable = read_variable(node)
    if variable.call == "C":
        raise MistakeError(f"{role} must be numbers, not a factor.", node.at)
    return variable


def read_predictor(node: Node) -> Variable:
    """A variable where it may have several columns."""
    if not node.matches("call", "poly"):
        return read_variable(node)
    name, steps = read_poly(node)
    return Variable(name, steps=steps)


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
    knots = sorted({read_number(child, "A knot") for child in node.children})
    if len(knots) < 2:
        raise MistakeError("A spline needs at least two distinct knots.", node.at)
    return tuple(knots)


def _kind(node: Node | None, call: Node, dimension: int) -> str:
    x, g = spelled(call, 0, "x"), spelled(call, 1, "g")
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
        hint = f"Write s({x}) + (s({x}) | {g}) for random curves, or s({x}) * C({g}) for fixed."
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
            x, g = spelled(call, 0, "x"), spelled(node, 0, "g")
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
    df = read_number(node, "df")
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
        raise MistakeError("s() takes one, two or three different variables.", call.at)
    for name, owner in (("theta", "exp"), ("period", "periodic")):
        if name in options and kind != owner:
            raise MistakeError(f'{name}= goes with bs="{owner}".', options[name].at)
    if kind == "periodic" and "period" not in options:
        raise MistakeError("A periodic spline needs its period, as in period=24.", call.at)
    if "knots" in options and "k" in options:
        raise MistakeError("Give k or knots, not both.", options["knots"].at)
    if "knots" in options and kind == "thin_plate":
        raise MistakeError("A thin-plate spline takes k, not knots.", options["knots"].at)
    theta = read_number(options["theta"], "theta") if "theta" in options else None
    if theta is not None and theta < 0:
        raise MistakeError("theta cannot be negative.", options["theta"].at)
    period = read_number(options["period"], "period") if "period" in options else None
    if period is not None and period <= 0:
        raise MistakeError("period must be positive.", options["period"].at)
    k = _size(options["k"]) if "k" in options else None
    if kind == "thin_plate" and isinstance(k, int) and k <= len(variables) + 1:
        raise MistakeError(f"k must be at least {len(variables) + 2} here.", options["k"].at)
    knots = _knots(options["knots"]) if "knots" in options else None
    free = 0 if kind == "periodic" else len(variables)
    df = _degrees(options["df"], free) if "df" in options else None
    return Smooth(variables, kind, theta, period, k, knots, df)
