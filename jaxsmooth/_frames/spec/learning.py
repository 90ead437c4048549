"""What expressions learn from the rows in use: the constants of scale() and poly(), and ranges."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np

from jaxsmooth._backend.names import quoted
from jaxsmooth._frames.formula.atoms import Variable
from jaxsmooth._frames.formula.steps import PI, StackStep, Steps, with_number
from jaxsmooth._frames.spec.expressions import RowFinder, finite_values
from jaxsmooth._frames.spec.measures import merge_numbers, origin_gap
from jaxsmooth._frames.spec.spec import Number, Values

_Reader = Callable[[], Iterable[tuple[Values, RowFinder]]]
_LEARNERS = ("scale", "poly")


class _Quadrature:
    """A few weighted points that have the same moments as all the values added so far.

    Gauss's rule on `degree + 1` points keeps all that the orthogonal polynomials up to that degree
    depend on, so one pass serves. `centers`, counted from `origin`, and `norms` are the
    coefficients of their recurrence.
    """

    def __init__(self, degree: int) -> None:
        self.degree, self.n, self.origin = degree, 0, 0.0
        self.points, self.weights, self.centers, self.norms = np.zeros((4, 0))

    def add(self, x: np.ndarray) -> None:
        self.origin = self.origin if self.n else float(x[0])
        self.n += len(x)
        points, codes = np.unique(np.append(self.points, x - self.origin), return_inverse=True)
        weights = np.bincount(codes, np.append(self.weights, np.ones(len(x))))
        self.points, self.weights = points, np.asarray(weights, float)
        self.centers, self.norms = self._recurrence()
        if len(points) > self.degree + 1:
            self.points, vectors = np.linalg.eigh(np.diag(self.centers) + np.diag(self.norms, -1))
            self.weights = self.n * vectors[0] ** 2

    def _recurrence(self) -> tuple[np.ndarray, np.ndarray]:
        """The diagonals of the Jacobi matrix, by Lanczos's steps."""
        size = abs(self.points).max() or 1.0
        x, basis = self.points / size, [np.sqrt(self.weights / self.n)]
        centers, norms = [x @ basis[0] ** 2], []
        for _ in range(min(self.degree, len(x) - 1)):
            new = x * basis[-1]
            for earlier in basis * 2:  # a second sweep restores what rounding lost
                new -= (new @ earlier) * earlier
            norms.append(np.linalg.norm(new))
            basis.append(new / (norms[-1] or 1.0))
            centers.append(x @ basis[-1] ** 2)
        return size * np.array(centers), size * np.array(norms)


def _scaling(step: StackStep, seen: _Quadrature) -> Steps:
    """As in R, the divisor is the root of a sum of squares over n - 1."""
    (centered, scaled), norms = step.constants, seen.norms
    mean = seen.origin + seen.centers[0]
    size = math.hypot(*norms, 0.0 if centered else mean) * math.sqrt(seen.n / max(seen.n - 1, 1))
    if scaled and not size:
        raise ValueError(f"{step.text[:200]} needs its values to vary, but they are constant.")
    shift = with_number("-", mean if centered else 0.0)
    return shift + with_number("/", size if scaled else 1.0)


def _orthogonal(step: StackStep, seen: _Quadrature) -> Steps:
    """As in R, each column has length one and a positive leading coefficient."""
    power, centers, norms = int(step.constants[1]), seen.centers, seen.norms
    if len(norms) < seen.degree or norms.min() <= 1e-12 * norms.max():
        raise ValueError(
            f"{step.text[:200]} needs at least {seen.degree + 1} distinct values, but the rows in "
            "use have fewer. Lower its degree."
        )
    pairs = np.stack([centers[:power], norms[:power]], axis=1).ravel().tolist()
    return *with_number("-", seen.origin), StackStep("polynomial", "", (math.sqrt(seen.n), *pairs))


def _resolved(variable: Variable, plain: Mapping[str, Number]) -> Steps:
    """The steps with pi known, and with a difference of dates freed of their origins."""
    steps: list[StackStep] = []
    dates: list[Number | None] = []  # for each entry of the stack, its column if it holds dates
    for step in variable.steps[0]:
        if step == StackStep("column", PI) and PI not in plain:
            step = StackStep("number", constants=(math.pi,))
        steps.append(step)
        taken = [dates.pop() for _ in range(step.operands)]
        given = [own for own in reversed(taken) if own is not None]
        if len(given) == 2 and step.op == "-":
            steps += with_number("+", origin_gap(*given))
        elif given and step.op not in _LEARNERS:
            raise _dated(variable, given[0])
        number = plain[quoted(step.text)] if step.op == "column" else None
        dates.append(number if number and number.kind == "time" else None)
    if dates[0] is not None:
        raise _dated(variable, dates[0])
    return tuple(steps)


def _dated(variable: Variable, number: Number) -> ValueError:
    return ValueError(
        f"{variable.name[:200]} has no meaning: {number.column!r} holds dates. Arithmetic can take "
        "one column of dates from another, which gives days, and scale() and poly() take dates. "
        'For a cycle, write s(date, bs="periodic", period=365.25).'
    )


def _ready(steps: Steps) -> Iterator[tuple[StackStep, Steps]]:
    """Each step that can learn now, as nothing within it has yet to; and those of its operand."""
    starts: list[int] = []
    latest = -1
    for i, step in enumerate(steps):
        starts.append(min([i, *(starts.pop() for _ in range(step.operands))]))
        if step.op in _LEARNERS:
            if latest < starts[-1]:
                yield step, steps[starts[-1] : i]
            latest = i


def _taught(steps: Steps, seen: Mapping[str, _Quadrature]) -> Steps:
    found: list[StackStep] = []
    for step in steps:
        known = step.op in _LEARNERS and step.text in seen
        teach = _scaling if step.op == "scale" else _orthogonal
        found += teach(step, seen[step.text]) if known else [step]
    return tuple(found)


def learn(
    variables: Sequence[Variable], plain: Mapping[str, Number], read: _Reader
) -> dict[str, Number]:
    """The description of each expression. It takes a pass, and one for each depth of learning."""
    found = {variable.name: _resolved(variable, plain) for variable in variables}
    while ready := {own[0].text: own for steps in found.values() for own in _ready(steps)}:
        seen = {
            name: _Quadrature(int(step.constants[0]) if step.op == "poly" else 1)
            for name, (step, _) in ready.items()
        }
        for values, row_of in read():
            for name, (_, operand) in ready.items():
                seen[name].add(finite_values(f"The input of {name}", operand, values, row_of))
        found = {name: _taught(steps, seen) for name, steps in found.items()}
    numbers: dict[str, Number] = {}
    n = 0
    for values, row_of in read() if found else ():
        for name, steps in found.items():
            x = finite_values(name, steps, values, row_of)
            spread = float(x.min()), float(x.max()), float(x.mean())
            own = Number(name, None, "number", 0, None, *spread, steps)
            numbers[name] = merge_numbers(numbers[name], n, own, values.n) if n else own
        n += values.n
    return numbers
