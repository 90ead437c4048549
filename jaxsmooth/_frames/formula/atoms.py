"""The atoms that a formula's terms are products of: columns, expressions and smooths.

In `s(x):C(g) + log(z)` they are `s(x)`, `C(g)` and `log(z)`. This module reads each from its node
of the syntax tree, and checks its options.
"""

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
    """A column of the data, or an expression in columns.

    For a column, `call` is None, one of `TRANSFORMS`, or "C" for a factor, which may name its
    `reference` level. For an expression, `column` is its spelling, and `steps` has the steps of
    each column that it makes.
    """

    column: str
    call: str | None = None
    steps: tuple[Steps, ...] = field(default=(), hash=False)
    reference: str | None = field(default=None, compare=False)

    @property
    def name(self) -> str:
        """The variable as a formula spells it."""
        if self.steps:
            return self.column
        if self.call:
            return f"{self.call}({quoted(self.column)})"
        return quoted(self.column)

    @property
    def pieces(self) -> tuple["Variable", ...]:
        """One variable for each column that this one makes. Only `poly()` makes several."""
        if len(self.steps) < 2:
            return (self,)
        numbered = enumerate(self.steps, 1)
        return tuple(Variable(f"{self.name}[{i}]", steps=(steps,)) for i, steps in numbered)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that the data must have. Beside another column, pi may be the constant."""
        if not self.steps:
            return (self.column,)
        read = columns_read(self.steps[0])
        return tuple(name for name in read if name != PI) or read


@dataclass(frozen=True)
class Smooth:
    """A call of `s()`, with its options. Smooths that differ only in `size` compare equal."""

    variables: tuple[Variable, ...]
    kind: str
    theta: float | None = None
    period: float | None = None
    k: int | str | None = field(default=None, compare=False)
    knots: tuple[float, ...] | None = field(default=None, compare=False)
    df: float | None = field(default=None, compare=False)

    @property
    def size(self) -> tuple[object, ...]:
        """The options that limit how flexible the smooth is."""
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


def _argument_kinds(call: Node) -> list[str]:
    return [child.kind for child in call.children]


def _reference_level(node: Node) -> str:
    """The value of `ref=`, spelled as the labels of the data are."""
    if node.kind == "string":
        return node.text
    if node.kind == "name" and node.text in FLAGS:
        return str(FLAGS[node.text])
    if node.kind not in ("number", "sum"):
        raise MistakeError('ref must be a number, or a level in quotes: ref="placebo".', node.at)
    value = read_number(node, "ref")
    if node.text.isdigit():  # every digit of a long label counts
        return node.text.lstrip("0") or "0"
    return str(int(value)) if value.is_integer() else str(value)


def _factor(call: Node) -> Variable:
    usage = f'one column, and perhaps its reference level: {call.text}(g, ref="placebo")'
    column, options = read_arguments(call, ("ref",), usage)
    if options and "keyword" not in _argument_kinds(call):
        raise MistakeError(f"{call.text}() takes {usage}.", call.at)
    if column.kind != "name":
        raise not_a_column(column, "the name of one column, as labels take no arithmetic")
    reference = _reference_level(options["ref"]) if options else None
    return Variable(column.text, "C", reference=reference)


def read_variable(node: Node) -> Variable:
    """A variable that makes one column: a name, a factor, a transform or an expression."""
    node = node.unbracketed()
    if node.kind == "name":
        return Variable(node.text)
    if node.kind == "call" and node.text in FACTOR_CALLS:
        return _factor(node)
    if node.kind == "call" and node.text in TRANSFORMS and _argument_kinds(node) == ["name"]:
        return Variable(node.children[0].text, node.text)
    name, steps = read_expression(node)
    return Variable(name, steps=(steps,))


def read_numeric(node: Node, role: str) -> Variable:
    """A variable that must not be a factor. `role` says what it is, in the error."""
    variable = read_variable(node)
    if variable.call == "C":
        raise MistakeError(f"{role} must be numbers, not a factor.", node.at)
    return variable


def read_predictor(node: Node) -> Variable:
    """A variable in a term, where it may be a `poly()` with several columns."""
    if not node.matches("call", "poly"):
        return read_variable(node)
    name, steps = read_poly(node)
    return Variable(name, steps=steps)


def _read_k(node: Node) -> int | str:
    if node.matches("string", "all"):
        return "all"
    k = float(node.text) if node.kind == "number" else 0.0
    if not (2 <= k < 1e15 and k.is_integer()):
        raise MistakeError('k must be a whole number from 2, or "all".', node.at)
    return int(k)


def _read_knots(node: Node) -> tuple[float, ...]:
    if node.kind != "list" and not node.matches("call", "c"):
        raise MistakeError("Write knots as a list of numbers: knots=[0, 5, 10].", node.at)
    knots = sorted({read_number(child, "A knot") for child in node.children})
    if len(knots) < 2:
        raise MistakeError("A spline needs at least two distinct knots.", node.at)
    return tuple(knots)


def _read_basis(node: Node | None, call: Node, dimension: int) -> str:
    """The kind of spline that `bs=` asks for. Other bases of mgcv get a hint of what to write."""
    bs = "tp"
    if node is not None:
        bs = node.text if node.kind == "string" else ""
    if bs in _BASES and dimension == 1:  # in one dimension, a thin-plate spline is a cubic one
        return _BASES[bs]
    if bs == "tp":
        return "thin_plate"

    x = spelled(call, 0, "x")
    g = spelled(call, 1, "g")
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


def _smooth_options(call: Node) -> dict[str, Node]:
    """The keyword arguments of `s()`, by name."""
    options: dict[str, Node] = {}
    for node in call.children:
        if node.kind == "number":
            raise MistakeError(f"Name this argument, as in k={node.text[:20]}.", node.at)
        if node.kind != "keyword":
            continue
        if node.text == "by":
            x = spelled(call, 0, "x")
            g = spelled(node, 0, "g")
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


def _read_df(node: Node, n_unpenalized: int) -> float:
    """The value of `df=`, which must exceed the number of the smooth's unpenalised columns."""
    df = read_number(node, "df")
    if df <= n_unpenalized:
        message = f"df must be above {n_unpenalized} here."
        if n_unpenalized:
            message += " It counts the straight part, which alone is written without s()."
        raise MistakeError(message, node.at)
    return df


def _check_options_fit(kind: str, options: dict[str, Node], call: Node) -> None:
    """Refuse options that do not go with this kind of spline, or with each other."""
    for name, needed_kind in (("theta", "exp"), ("period", "periodic")):
        if name in options and kind != needed_kind:
            raise MistakeError(f'{name}= goes with bs="{needed_kind}".', options[name].at)
    if kind == "periodic" and "period" not in options:
        raise MistakeError("A periodic spline needs its period, as in period=24.", call.at)
    if "knots" in options and "k" in options:
        raise MistakeError("Give k or knots, not both.", options["knots"].at)
    if "knots" in options and kind == "thin_plate":
        raise MistakeError("A thin-plate spline takes k, not knots.", options["knots"].at)


def read_smooth(call: Node) -> Smooth:
    """A call of `s()`."""
    options = _smooth_options(call)
    inputs = [node for node in call.children if node.kind != "keyword"]
    kind = _read_basis(options.get("bs"), call, len(inputs))
    variables = tuple(read_numeric(node, "The input of s()") for node in inputs)
    if not 1 <= len(set(variables)) == len(variables) <= 3:
        raise MistakeError("s() takes one, two or three different variables.", call.at)
    _check_options_fit(kind, options, call)

    theta = period = k = knots = df = None
    if "theta" in options:
        theta = read_number(options["theta"], "theta")
        if theta < 0:
            raise MistakeError("theta cannot be negative.", options["theta"].at)
    if "period" in options:
        period = read_number(options["period"], "period")
        if period <= 0:
            raise MistakeError("period must be positive.", options["period"].at)
    if "k" in options:
        k = _read_k(options["k"])
        if kind == "thin_plate" and isinstance(k, int) and k <= len(variables) + 1:
            raise MistakeError(f"k must be at least {len(variables) + 2} here.", options["k"].at)
    if "knots" in options:
        knots = _read_knots(options["knots"])
    if "df" in options:
        n_unpenalized = 0 if kind == "periodic" else len(variables)
        df = _read_df(options["df"], n_unpenalized)
    return Smooth(variables, kind, theta, period, k, knots, df)
