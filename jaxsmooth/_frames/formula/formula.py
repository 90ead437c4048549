"""What a formula means: its response, fixed terms, offsets and random effects.

`parse` turns the text into a `Formula`, or raises a `FormulaError` that points at the fault.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from jaxsmooth._frames.formula.algebra import MAX_ORDER, Algebra, Product, summands
from jaxsmooth._frames.formula.arithmetic import read_expression
from jaxsmooth._frames.formula.atoms import Atom, Smooth, Variable, read_name, read_numeric
from jaxsmooth._frames.formula.steps import PI, StackStep, columns_read
from jaxsmooth._frames.formula.syntax import FormulaError, MistakeError, Node, read_sum, read_tree

MAX_EFFECTS = 20
MAX_STEPS = 110_000  # steps of arithmetic; only a polynomial of a vast expression comes near


@dataclass(frozen=True)
class Random:
    """A random effect, `(1 + slopes | columns)`. Its groups are the combinations of the columns.

    With `gr(g, by=h)`, each level of the column `by` has a separate variance. A random curve
    `(s(x) | g)` is two effects: the line `(1 + x | g)`, and one whose only slope is the smooth.
    """

    columns: tuple[str, ...]
    by: str | None
    intercept: bool
    slopes: tuple[Product, ...]
    correlated: bool

    @property
    def bend(self) -> Smooth | None:
        """The smooth, if this effect is what the groups' curves add to their lines."""
        if not self.slopes:
            return None
        atom = self.slopes[0][0]
        return atom if isinstance(atom, Smooth) else None


class Timeline(NamedTuple):
    """`time | columns`: series along the time, one for each combination of the columns."""

    time: Variable
    columns: tuple[str, ...]


class NoiseTerms(NamedTuple):
    """The meaning of `noise=`: the argument of its `ar1()`, and those of its `variance()` terms."""

    text: str
    serial: Timeline | None
    variance_terms: tuple[Variable, ...]


@dataclass(frozen=True)
class Formula:
    """A parsed formula.

    With `cbind(response, failures)` on its left, `trials` is their sum. `references` pairs a column
    with the level that is to be its first.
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
        """The distinct atoms of the fixed terms, the random slopes and the variance terms."""
        atoms = [atom for term in self.terms for atom in term]
        for effect in self.random:
            atoms += [atom for slope in effect.slopes for atom in slope]
        if self.noise:
            atoms += self.noise.variance_terms
        return list(dict.fromkeys(atoms))

    def numeric(self) -> list[Variable]:
        """The variables that must be numbers, whatever the data holds. Each makes one column.

        A bare name in a term is not among them, as it may turn out to be a factor.
        """
        time = self.serial.time if self.serial else None
        candidates = [self.response, self.failures, self.trials, *self.offsets, time]
        variables = [variable for variable in candidates if variable is not None]
        for atom in self.atoms():
            if isinstance(atom, Smooth):
                variables += atom.variables
            elif atom.steps or atom.call not in (None, "C"):
                variables += atom.pieces
        return list(dict.fromkeys(variables))

    def expressions(self) -> list[Variable]:
        """The variables that are computed by steps of arithmetic."""
        return [variable for variable in self.numeric() if variable.steps]

    def optional_columns(self) -> list[str]:
        """The columns that are read only if the data has them: pi, which is else the constant."""
        uses_pi = any(PI in columns_read(variable.steps[0]) for variable in self.expressions())
        return [PI] if uses_pi else []

    def grouping_columns(self) -> list[str]:
        """The columns that label the groups of random effects and the series of `ar1()`."""
        names = [name for effect in self.random for name in (*effect.columns, effect.by)]
        names += self.serial.columns if self.serial else ()
        return list(dict.fromkeys(name for name in names if name is not None))

    def columns(self) -> list[str]:
        """All columns that the data must have."""
        variables = self.numeric() + [atom for atom in self.atoms() if isinstance(atom, Variable)]
        read = [name for variable in variables for name in variable.columns]
        return list(dict.fromkeys(read + self.grouping_columns()))


def _keeps_intercept(added: bool, node: Node) -> bool:
    """Whether `+ 1`, `- 1`, `+ 0` or `- 0` keeps the intercept."""
    if node.text not in ("0", "1"):
        raise MistakeError(
            "The only numbers that are terms are 1 and 0. Put arithmetic inside I().", node.at
        )
    return added == (node.text == "1")


def read_groups(node: Node) -> tuple[list[tuple[str, ...]], str | None]:
    """The columns of each grouping factor to the right of a bar, and the column of `by=`.

    `a:b` is one factor of two columns, and `a/b` is the two factors `a` and `a:b`.
    """
    if node.matches("call", "gr"):
        keywords = [child.text if child.kind == "keyword" else None for child in node.children]
        if keywords not in ([None], [None, "by"]) or node.children[0].matches("call", "gr"):
            raise MistakeError("Write gr(g, by=h).", node.at)
        by = read_name(node.children[1].children[0]) if "by" in keywords else None
        factors, _ = read_groups(node.children[0])
        return factors, by

    node = node.unbracketed()
    nested = node.kind == "product" and all(op.text == "/" for op in node.children[1::2])
    if node.kind in ("sum", "product") and not nested:
        raise MistakeError(
            "Write crossed factors as (1 | a) + (1 | b), and nested ones as (1 | a/b).", node.at
        )
    factors = []
    columns: tuple[str, ...] = ()
    coarse_to_fine = node.children[::2] if nested else (node,)
    for operand in coarse_to_fine:
        names = operand.children[::2] if operand.kind == "interaction" else (operand,)
        columns = tuple(dict.fromkeys((*columns, *map(read_name, names))))
        factors.append(columns)
        if max(len(factors), len(columns)) > MAX_ORDER:
            raise MistakeError(f"A grouping may have at most {MAX_ORDER} columns.", operand.at)
    return factors, None


def _linear_part(term: Product, at: int) -> Product:
    """A term to the left of a bar, with `x` in place of `s(x)`. Checks the smooth's options too."""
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
    if smooth.k == 2 or len(smooth.knots or ()) == 2:
        raise MistakeError("A group's curve needs three knots or more. (x | g) is a line.", at)
    return smooth.variables


def _random_effects(node: Node, algebra: Algebra) -> list[Random]:
    """The effects that one bar stands for. Nested factors and random curves make several."""
    left, right = node.children
    intercept = True
    operands = []
    for added, operand in summands(left):
        if operand.kind == "number":
            intercept = _keeps_intercept(added, operand)
        else:
            operands.append((added, operand))
    terms = algebra.terms(operands)
    if not intercept and not terms:
        raise MistakeError("This random effect is empty. Write (1 | g).", left.at)

    slopes = tuple(dict.fromkeys(_linear_part(term, left.at) for term in terms))
    smooths = [term for term in terms if isinstance(term[0], Smooth)]
    correlated = node.text == "|" or not slopes
    factors, by = read_groups(right)
    effects = []
    for columns in factors:
        effects.append(Random(columns, by, intercept, slopes, correlated))
        for smooth in smooths:
            effects.append(Random(columns, by, intercept=False, slopes=(smooth,), correlated=False))
    return effects


def _add_random(effects: list[Random], new: Random, at: int) -> None:
    """Append an effect unless it is there already. One that overlaps with another is refused."""
    if new in effects:
        old = effects[effects.index(new)]
        if old.bend and new.bend and old.bend.size != new.bend.size:
            raise MistakeError(f"{new.bend.name} appears twice, with different knots.", at)
        return
    for old in effects:
        if set(old.columns) != set(new.columns):
            continue
        shared_slopes = set(map(frozenset, old.slopes)) & set(map(frozenset, new.slopes))
        if shared_slopes or (old.intercept and new.intercept):
            raise MistakeError(
                f"{':'.join(new.columns)} already has this random effect. (x | g) includes an "
                "intercept; (0 + x | g) is the slope alone.",
                at,
            )
    effects.append(new)
    if len(effects) > MAX_EFFECTS:
        raise MistakeError(f"A formula may have at most {MAX_EFFECTS} random effects.", at)


def _check_fixed_df(terms: tuple[Product, ...], at: int) -> None:
    """Refuse `df=` where it would not determine one lambda."""
    smooths_by_term = [[atom for atom in term if isinstance(atom, Smooth)] for term in terms]
    tuned = [smooth for smooths in smooths_by_term for smooth in smooths if smooth.tunes_theta]
    for smooths in smooths_by_term:
        fixed = [smooth for smooth in smooths if smooth.df is not None]
        if fixed and len(smooths) > 1:
            raise MistakeError(
                f"{fixed[0].name} cannot have df= in a product with another smooth, which has "
                "several lambdas. Limit it with k= instead.",
                at,
            )
        if fixed and tuned:
            raise MistakeError(
                f"df= cannot go with a tuned theta. Give {tuned[0].name} theta=.", at
            )


def _response(node: Node) -> tuple[Variable, Variable | None, Variable | None]:
    """The response, and with `cbind` the failures and the trials."""
    if not node.matches("call", "cbind"):
        return read_numeric(node, "The response"), None, None
    if len(node.children) != 2:
        raise MistakeError("Write cbind(successes, failures).", node.at)
    counts = [child.children[0] if child.kind == "keyword" else child for child in node.children]
    successes = read_numeric(counts[0], "A count")
    failures = read_numeric(counts[1], "A count")

    success_name, success_steps = read_expression(counts[0])
    failure_name, failure_steps = read_expression(counts[1])
    if counts[1].kind == "sum":
        failure_name = f"({failure_name})"
    steps = (*success_steps, *failure_steps, StackStep("+"))
    trials = Variable(f"{success_name} + {failure_name}", steps=(steps,))
    return successes, failures, trials


def check_steps(formula: Formula, at: int) -> None:
    """Refuse a formula whose expressions would take too long to evaluate."""
    if sum(len(variable.steps[0]) for variable in formula.expressions()) > MAX_STEPS:
        raise MistakeError(f"A formula may take at most {MAX_STEPS:,} steps of arithmetic.", at)


@lru_cache(maxsize=64)
def _parse(text: str) -> Formula:
    left, right = read_tree(text)
    response, failures, trials = _response(left.unbracketed())

    algebra = Algebra()
    intercept = True
    random: list[Random] = []
    offsets = []
    fixed = []
    for added, node in summands(right):
        node = node.unbracketed()
        if node.kind == "number":
            intercept = _keeps_intercept(added, node)
        elif added and node.kind == "bar":
            for effect in _random_effects(node, algebra):
                _add_random(random, effect, node.at)
        elif added and node.matches("call", "offset"):
            if len(node.children) != 1:
                raise MistakeError("offset() takes one argument.", node.at)
            offsets.append(read_numeric(node.children[0], "An offset"))
        else:
            fixed.append((added, node))
    terms = algebra.terms(fixed)
    _check_fixed_df(terms, right.at)
    if not (intercept or terms or random):
        raise MistakeError("Without the intercept, this model has nothing to fit.", right.at)

    formula = Formula(
        text=text,
        response=response,
        terms=terms,
        offsets=tuple(dict.fromkeys(offsets)),
        random=tuple(random),
        intercept=intercept,
        references=tuple(algebra.references.items()),
        failures=failures,
        trials=trials,
    )
    check_steps(formula, right.at)
    for atom in formula.atoms():
        variables = atom.variables if isinstance(atom, Smooth) else (atom,)
        if response in variables:
            raise MistakeError(f"The response {response.name} is also a predictor.", left.at)
    return formula


def term_spelling(text: str) -> str:
    """The name that a fit gives to a term which was typed like this, or else the text itself."""
    try:
        terms = Algebra().terms(summands(read_sum(text)))
    except MistakeError:
        return text
    if len(terms) != 1:
        return text
    if any(isinstance(atom, Smooth) and atom.kind != "cubic" for atom in terms[0]):
        return text  # the name of such a smooth depends on the model's other smooths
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
