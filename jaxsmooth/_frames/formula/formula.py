"""What a formula means: its response, terms, offsets and random effects."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from jaxsmooth._frames.formula.algebra import MAX_ORDER, Algebra, Product, summands
from jaxsmooth._frames.formula.arithmetic import read_expression
from jaxsmooth._frames.formula.atoms import Atom, Smooth, Variable, read_name, read_numeric
from jaxsmooth._frames.formula.steps import PI, StackStep, columns_read
from jaxsmooth._frames.formula.syntax import FormulaError, MistakeError, Node, read_sum, read_tree

MAX_EFFECTS = 20
MAX_STEPS = 110_000  # of arithmetic: only a polynomial of a vast expression comes near


@dataclass(frozen=True)
class Random:
    """`(1 + slopes | columns)`; the groups are the combinations of the columns.

    `(s(x) | g)` is two of these: `(1 + x | g)`, and then one whose only slope is the smooth.
    """

    columns: tuple[str, ...]
    by: str | None
    intercept: bool
    slopes: tuple[Product, ...]
    correlated: bool

    @property
    def bend(self) -> Smooth | None:
        first = self.slopes[0][0] if self.slopes else None
        return first if isinstance(first, Smooth) else None


class Timeline(NamedTuple):
    """`time | columns`: one series for each combination of the columns."""

    time: Variable
    columns: tuple[str, ...]


class NoiseTerms(NamedTuple):
    """`ar1(serial) + variance(spread) + ...`."""

    text: str
    serial: Timeline | None
    variance_terms: tuple[Variable, ...]


@dataclass(frozen=True)
class Formula:
    """With `cbind(response, failures)`, `trials` is their sum.

    `references` pairs a column with the level that is to be its first.
    """

    text: str
    response: Variable
    terms: tuple[Product, ...]
    offsets: tuple[Variable, ...]
    random: tuple[Random, ...]
    intercept: bool
    references: tuple[tuple[str, str], ...]
    failures: Variable | None = None
    trials: Variable | None = None
    noise: NoiseTerms | None = None

    @property
    def serial(self) -> Timeline | None:
        return self.noise.serial if self.noise else None

    def atoms(self) -> list[Atom]:
        """The factors of all terms and random slopes, and what the noise variance depends on."""
        slopes = (term for effect in self.random for term in effect.slopes)
        products = (*self.terms, *slopes, self.noise.variance_terms if self.noise else ())
        return list(dict.fromkeys(atom for term in products for atom in term))

    def numeric(self) -> list[Variable]:
        """The variables that can only be numbers, each of one column."""
        time = self.serial.time if self.serial else None
        found = [*filter(None, [self.response, self.failures, self.trials, *self.offsets, time])]
        for atom in self.atoms():
            if isinstance(atom, Smooth):
                found += atom.variables
            elif atom.steps or atom.call not in (None, "C"):
                found += atom.pieces
        return list(dict.fromkeys(found))

    def expressions(self) -> list[Variable]:
        return [variable for variable in self.numeric() if variable.steps]

    def optional_columns(self) -> list[str]:
        """Those that are read if the data has them."""
        return [PI] * any(PI in columns_read(own.steps[0]) for own in self.expressions())

    def grouping_columns(self) -> list[str]:
        found = [name for effect in self.random for name in (*effect.columns, effect.by)]
        found += self.serial.columns if self.serial else ()
        return list(dict.fromkeys(name for name in found if name is not None))

    def columns(self) -> list[str]:
        variables = self.numeric() + [atom for atom in self.atoms() if isinstance(atom, Variable)]
        read = [name for variable in variables for name in variable.columns]
        return list(dict.fromkeys(read + self.grouping_columns()))


def _intercept(added: bool, node: Node) -> bool:
    """Whether `+ 1`, `- 1`, `+ 0` or `- 0` keeps the intercept."""
    if node.text not in ("0", "1"):
        raise MistakeError(
            "The only numbers that are terms are 1 and 0. Put arithmetic inside I().", node.at
        )
    return added == (node.text == "1")


def read_groups(node: Node) -> tuple[list[tuple[str, ...]], str | None]:
    """The columns of each grouping factor after a bar, and the column of `by=`."""
    if node.matches("call", "gr"):
        kinds = [(child.kind == "keyword" and child.text) for child in node.children]
        if kinds not in ([False], [False, "by"]) or node.children[0].matches("call", "gr"):
            raise MistakeError("Write gr(g, by=h).", node.at)
        by = read_name(node.children[1].children[0]) if kinds[1:] else None
        return read_groups(node.children[0])[0], by
    node = node.unbracketed()
    nested = node.kind == "product" and all(op.text == "/" for op in node.children[1::2])
    if node.kind in ("sum", "product") and not nested:
        raise MistakeError(
            "Write crossed factors as (1 | a) + (1 | b), and nested ones as (1 | a/b).", node.at
        )
    groups: list[tuple[str, ...]] = [()]
    for level in node.children[::2] if nested else [node]:
        names = map(read_name, level.children[::2] if level.kind == "interaction" else [level])
        groups.append(tuple(dict.fromkeys((*groups[-1], *names))))
        if max(len(groups) - 1, len(groups[-1])) > MAX_ORDER:
            raise MistakeError(f"A grouping may have at most {MAX_ORDER} columns.", level.at)
    return groups[1:], None


def _straight(term: Product, at: int) -> Product:
    """A term of a random effect, or the line that goes with it if it is a smooth."""
    smooth = next((atom for atom in term if isinstance(atom, Smooth)), None)
    if smooth is None:
        return term
    if len(term) > 1:
        raise MistakeError(
            f"In a random effect {smooth.name} cannot interact. For a curve at each level of a "
            f"within each group, write ({smooth.name} | g:a).",
            at,
        )
    if smooth.kind != "cubic":
        raise MistakeError(
            "A group's curve is a cubic spline of one column, as in (s(x) | g). It takes no bs=.",
            at,
        )
    if smooth.df is not None:
        raise MistakeError("A group's curve takes no df=: its variance sets its smoothing.", at)
    if smooth.k == 2 or len(smooth.knots or "") == 2:
        raise MistakeError("A group's curve needs three knots or more. (x | g) is a line.", at)
    return smooth.variables


def _random(node: Node, algebra: Algebra) -> list[Random]:
    left, right = node.children
    intercept, rest = True, []
    for added, operand in summands(left):
        if operand.kind == "number":
            intercept = _intercept(added, operand)
        else:
            rest.append((added, operand))
    terms = algebra.terms(rest)
    if not intercept and not terms:
        raise MistakeError("This random effect is empty. Write (1 | g).", left.at)
    slopes = tuple(dict.fromkeys(_straight(term, left.at) for term in terms))
    bends = [term for term in terms if isinstance(term[0], Smooth)]
    groups, by = read_groups(right)
    found = []
    for columns in groups:
        found.append(Random(columns, by, intercept, slopes, node.text == "|" or not slopes))
        found += [Random(columns, by, False, (bend,), False) for bend in bends]
    return found


def _add_random(found: list[Random], new: Random, at: int) -> None:
    if new in found:
        old_bend, bend = found[found.index(new)].bend, new.bend
        if old_bend and bend and old_bend.size != bend.size:
            raise MistakeError(f"{bend.name} appears twice, with different knots.", at)
        return
    for old in found:
        if set(old.columns) != set(new.columns):
            continue
        shared = set(map(frozenset, old.slopes)) & set(map(frozenset, new.slopes))
        if shared or (old.intercept and new.intercept):
            raise MistakeError(
                f"{':'.join(new.columns)} already has this random effect. (x | g) includes an "
                "intercept; (0 + x | g) is the slope alone.",
                at,
            )
    found.append(new)
    if len(found) > MAX_EFFECTS:
        raise MistakeError(f"A formula may have at most {MAX_EFFECTS} random effects.", at)


def _check_degrees(terms: tuple[Product, ...], at: int) -> None:
    products = [[atom for atom in term if isinstance(atom, Smooth)] for term in terms]
    tuned = next((smooth for own in products for smooth in own if smooth.tunes_theta), None)
    for own in products:
        fixed = next((smooth for smooth in own if smooth.df is not None), None)
        if fixed and len(own) > 1:
            raise MistakeError(
                f"{fixed.name} cannot have df= in a product with another smooth, which has "
                "several lambdas. Limit it with k= instead.",
                at,
            )
        if fixed and tuned:
            raise MistakeError(f"df= cannot go with a tuned theta. Give {tuned.name} theta=.", at)


def _response(node: Node) -> tuple[Variable, Variable | None, Variable | None]:
    """The response, and with `cbind` the failures and the trials."""
    if not node.matches("call", "cbind"):
        return read_numeric(node, "The response"), None, None
    if len(node.children) != 2:
        raise MistakeError("Write cbind(successes, failures).", node.at)
    given = [own.children[0] if own.kind == "keyword" else own for own in node.children]
    successes, failures = (read_numeric(own, "A count") for own in given)
    (first, steps), (second, more) = map(read_expression, given)
    second = f"({second})" if given[1].kind == "sum" else second
    return (
        successes,
        failures,
        Variable(f"{first} + {second}", steps=((*steps, *more, StackStep("+")),)),
    )


def check_steps(formula: Formula, at: int) -> None:
    if sum(len(variable.steps[0]) for variable in formula.expressions()) > MAX_STEPS:
        raise MistakeError(f"A formula may take at most {MAX_STEPS:,} steps of arithmetic.", at)


@lru_cache(maxsize=64)
def _parse(text: str) -> Formula:
    left, right = read_tree(text)
    response, failures, trials = _response(left.unbracketed())
    rest, offsets, algebra, intercept = [], [], Algebra(), True
    random: list[Random] = []
    for added, node in summands(right):
        node = node.unbracketed()
        if node.kind == "number":
            intercept = _intercept(added, node)
        elif added and node.kind == "bar":
            for effect in _random(node, algebra):
                _add_random(random, effect, node.at)
        elif added and node.matches("call", "offset"):
            if len(node.children) != 1:
                raise MistakeError("offset() takes one argument.", node.at)
            offsets.append(read_numeric(node.children[0], "An offset"))
        else:
            rest.append((added, node))
    terms = algebra.terms(rest)
    _check_degrees(terms, right.at)
    if not (intercept or terms or random):
        raise MistakeError("Without the intercept, this model has nothing to fit.", right.at)
    distinct, references = tuple(dict.fromkeys(offsets)), tuple(algebra.references.items())
    formula = Formula(
        text, response, terms, distinct, tuple(random), intercept, references, failures, trials
    )
    check_steps(formula, right.at)
    for atom in formula.atoms():
        if response in (atom.variables if isinstance(atom, Smooth) else (atom,)):
            raise MistakeError(f"The response {response.name} is also a predictor.", left.at)
    return formula


def term_spelling(text: str) -> str:
    """The name that a fit gives to a term which was typed like this, or else the text itself."""
    try:
        terms = Algebra().terms(summands(read_sum(text)))
    except MistakeError:
        return text
    if len(terms) != 1 or any(isinstance(a, Smooth) and a.kind != "cubic" for a in terms[0]):
        return text  # the name of such a smooth depends on the others
    return ":".join(atom.name for atom in terms[0])


def parse(text: str) -> Formula:
    """The meaning of a formula, or a `FormulaError` with a caret."""
    if not isinstance(text, str):
        raise FormulaError(
            f'The formula must be text, not {type(text).__name__}: fit("y ~ s(x)", data).'
        )
    try:
        return _parse(text)
    except MistakeError as mistake:
        raise mistake.shown_in(text) from None
