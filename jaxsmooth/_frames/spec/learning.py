"""What expressions learn from the rows: the constants of `scale()` and `poly()`, and ranges.

As in R, `scale(x)` needs the mean and sd of x, and `poly(x, d)` the polynomials that are orthogonal
over its values. These are found once and written into the expression's steps as constants, so that
new rows are transformed as the fitted ones were.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np

from jaxsmooth._backend.names import quoted
from jaxsmooth._frames.formula.atoms import Variable
from jaxsmooth._frames.formula.steps import PI, StackStep, Steps, with_number
from jaxsmooth._frames.spec.expressions import finite_values
from jaxsmooth._frames.spec.measures import RowFinder, merge_numbers, origin_gap
from jaxsmooth._frames.spec.spec import Number, Values

_Reader = Callable[[], Iterable[tuple[Values, RowFinder]]]
_DATA_DEPENDENT = ("scale", "poly")


class _Quadrature:
    """A few weighted points that stand in for all the values added so far.

    Gauss's rule on `degree + 1` points has the same power sums as the values, as far as the
    orthogonal polynomials up to that degree depend on them. So one pass over batches is enough.
    `centers` and `norms` are the coefficients of the polynomials' three-term recurrence. The points
    and the centres count from `origin`, the first value, so that a large mean costs no digits.
    """

    def __init__(self, degree: int) -> None:
        self.degree = degree
        self.n = 0
        self.origin = 0.0
        self.points = np.zeros(0)
        self.weights = np.zeros(0)
        self.centers = np.zeros(0)
        self.norms = np.zeros(0)

    def add(self, x: np.ndarray) -> None:
        if not self.n:
            self.origin = float(x[0])
        self.n += len(x)
        self.points, codes = np.unique(np.append(self.points, x - self.origin), return_inverse=True)
        weights = np.bincount(codes, np.append(self.weights, np.ones(len(x))))
        self.weights = np.asarray(weights, float)
        self.centers, self.norms = self._recurrence()
        if len(self.points) > self.degree + 1:
            # Golub and Welsch: the rule's points are the eigenvalues of the Jacobi matrix.
            jacobi = np.diag(self.centers) + np.diag(self.norms, -1)
            self.points, vectors = np.linalg.eigh(jacobi)
            self.weights = self.n * vectors[0] ** 2

    def _recurrence(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonal and the subdiagonal of the Jacobi matrix, by the Lanczos method."""
        scale = abs(self.points).max() or 1.0
        x = self.points / scale
        basis = [np.sqrt(self.weights / self.n)]
        centers = [x @ basis[0] ** 2]
        norms = []
        for _ in range(min(self.degree, len(x) - 1)):
            new = x * basis[-1]
            for earlier in basis * 2:  # a second sweep restores the orthogonality lost to rounding
                new -= (new @ earlier) * earlier
            norms.append(np.linalg.norm(new))
            basis.append(new / (norms[-1] or 1.0))
            centers.append(x @ basis[-1] ** 2)
        return scale * np.array(centers), scale * np.array(norms)


def _scale_steps(step: StackStep, quadrature: _Quadrature) -> Steps:
    """The steps of `scale()`. As in R, it divides by `sqrt(sum((x - center)^2) / (n - 1))`."""
    centered, scaled = step.constants
    n = quadrature.n
    mean = quadrature.origin + quadrature.centers[0]
    center = mean if centered else 0.0
    divisor = 1.0
    if scaled:
        # The one norm, absent if x is constant, is the root mean square of x about its mean.
        root_mean_square = math.hypot(*quadrature.norms, mean - center)
        divisor = root_mean_square * math.sqrt(n / max(n - 1, 1))
    if not divisor:
        raise ValueError(f"{step.text[:200]} needs its values to vary, but they are constant.")
    return with_number("-", center) + with_number("/", divisor)


def _poly_steps(step: StackStep, quadrature: _Quadrature) -> Steps:
    """The steps of one column of `poly()`.

    As in R, the column has length one and a positive leading coefficient.
    """
    norms = quadrature.norms
    if len(norms) < quadrature.degree or norms.min() <= 1e-12 * norms.max():
        raise ValueError(
            f"{step.text[:200]} needs at least {quadrature.degree + 1} distinct values, but the "
            "rows in use have fewer. Lower its degree."
        )
    power = int(step.constants[1])
    recurrence = np.stack([quadrature.centers[:power], norms[:power]], axis=1).ravel().tolist()
    polynomial = StackStep("polynomial", constants=(math.sqrt(quadrature.n), *recurrence))
    return (*with_number("-", quadrature.origin), polynomial)


def _resolved(variable: Variable, plain: Mapping[str, Number]) -> Steps:
    """An expression's steps, adapted to the columns that the data has.

    pi becomes the constant unless it is a column. Each column of dates counts from its own origin,
    so a difference of two gets the gap between their origins added. Other arithmetic on dates is
    refused, except for `scale()` and `poly()`.
    """
    steps: list[StackStep] = []
    dates: list[Number | None] = []  # for each entry of the stack, its column if it holds dates
    for step in variable.steps[0]:
        if step == StackStep("column", PI) and PI not in plain:
            step = StackStep("number", constants=(math.pi,))
        steps.append(step)

        operands = [dates.pop() for _ in range(step.operands)]
        date_operands = [number for number in reversed(operands) if number is not None]
        if len(date_operands) == 2 and step.op == "-":
            steps += with_number("+", origin_gap(*date_operands))
        elif date_operands and step.op not in _DATA_DEPENDENT:
            raise _dates_error(variable, date_operands[0])

        if step.op == "column" and plain[quoted(step.text)].kind == "time":
            dates.append(plain[quoted(step.text)])
        else:
            dates.append(None)
    if dates[0] is not None:
        raise _dates_error(variable, dates[0])
    return tuple(steps)


def _dates_error(variable: Variable, number: Number) -> ValueError:
    return ValueError(
        f"{variable.name[:200]} has no meaning: {number.column!r} holds dates. Arithmetic can take "
        "one column of dates from another, which gives days, and scale() and poly() take dates. "
        'For a cycle, write s(date, bs="periodic", period=365.25).'
    )


def _innermost_calls(steps: Steps) -> Iterator[tuple[StackStep, Steps]]:
    """Each `scale` or `poly` that has no other inside it, with the steps of its operand."""
    starts: list[int] = []  # for each entry of the stack, the first step that went into it
    last_call = -1
    for i, step in enumerate(steps):
        operand_starts = [starts.pop() for _ in range(step.operands)]
        start = min(operand_starts, default=i)
        starts.append(start)
        if step.op in _DATA_DEPENDENT:
            if last_call < start:
                yield step, steps[start:i]
            last_call = i


def _with_constants(steps: Steps, quadratures: Mapping[str, _Quadrature]) -> Steps:
    """The steps, with plain arithmetic in place of each call whose operand has been summarised."""
    replaced: list[StackStep] = []
    for step in steps:
        if step.op not in _DATA_DEPENDENT or step.text not in quadratures:
            replaced.append(step)
        elif step.op == "scale":
            replaced += _scale_steps(step, quadratures[step.text])
        else:
            replaced += _poly_steps(step, quadratures[step.text])
    return tuple(replaced)


def _learn_constants(expressions: dict[str, Steps], read: _Reader) -> dict[str, Steps]:
    """Replace every `scale` and `poly`, with one pass over the rows for each depth of nesting."""
    while True:
        quadratures = {}
        operands = {}
        for steps in expressions.values():
            for call, operand in _innermost_calls(steps):
                degree = int(call.constants[0]) if call.op == "poly" else 1
                quadratures[call.text] = _Quadrature(degree)
                operands[call.text] = operand
        if not operands:
            return expressions
        for values, row_of in read():
            for name, operand in operands.items():
                x = finite_values(f"The input of {name}", operand, values, row_of)
                quadratures[name].add(x)
        expressions = {
            name: _with_constants(steps, quadratures) for name, steps in expressions.items()
        }


def learn(
    variables: Sequence[Variable], plain: Mapping[str, Number], read: _Reader
) -> dict[str, Number]:
    """The `Number` of each expression: its final steps, its range and its mean.

    `plain` describes the columns that they read, and each call of `read` makes a pass over them.
    """
    if not variables:
        return {}
    expressions = {variable.name: _resolved(variable, plain) for variable in variables}
    expressions = _learn_constants(expressions, read)

    numbers: dict[str, Number] = {}
    n = 0
    for values, row_of in read():
        for name, steps in expressions.items():
            x = finite_values(name, steps, values, row_of)
            number = Number(
                column=name,
                call=None,
                kind="number",
                origin=0,
                zone=None,
                lower=float(x.min()),
                upper=float(x.max()),
                mean=float(x.mean()),
                steps=steps,
            )
            if n:
                number = merge_numbers(numbers[name], n, number, values.n)
            numbers[name] = number
        n += values.n
    return numbers
