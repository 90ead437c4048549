"""The coefficients and the terms, with their tests."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxsmooth._backend.checks import positive
from jaxsmooth._backend.host.calls import hosted
from jaxsmooth._backend.types import Frame
from jaxsmooth._fit.status import Status
from jaxsmooth._frames.data.display import Cells, Printed, cells_of
from jaxsmooth._frames.data.export import make_frame
from jaxsmooth._frames.data.text import text_array
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._post.inference.coefficients import coefficient_columns
from jaxsmooth._post.inference.names import piece_names, term_parts
from jaxsmooth._post.report.hypotheses import pieces_of
from jaxsmooth._post.report.tails import f_tail
from jaxsmooth._post.report.wald import TermTest, wald_of
from jaxsmooth._post.uncertainty.reml_refit import by_likelihood

_NORMAL = 1e15  # degrees of freedom that stand for infinitely many
_FAULTS = {
    Status.EXACT_FIT: "The model leaves no noise to test against.",
    Status.SEPARATED: (
        "The response is separated, so Wald's tests of the terms that do it are far too timid."
    ),
    Status.NOT_CONVERGED: "The search did not converge.",
    Status.AT_BOUND: "A parameter is at its bound, and counts as known.",
    Status.IMPRECISE: "The noise is too faint for precise numbers.",
}


def _errors(source: FitRecord) -> dict[str, np.ndarray]:
    found = wald_of(source)
    covariance, df = np.array(found.covariance), np.array(found.df)
    with np.errstate(all="ignore"):  # an exact fit has no se
        se = np.sqrt(covariance.diagonal())
        p = np.array([*map(f_tail, (found.estimate / se) ** 2, np.ones(len(df)), df)])
    return {"se": se, "df": df, "p": p, "covariance": covariance}


def _limits(source: FitRecord, level: float) -> dict[str, np.ndarray]:
    from scipy.special import stdtrit

    found = wald_of(source)
    half = stdtrit(np.minimum(found.df, _NORMAL), 0.5 + level / 2)
    half = half * np.sqrt(found.covariance.diagonal())
    return {"lower": found.estimate - half, "upper": found.estimate + half}


@dataclass(frozen=True, eq=False, repr=False)
class Coefficients(Printed):
    """The coefficients of the terms without a smooth, with t tests of zero and intervals.

    `df` is Satterthwaite's, or infinite for binomial and count responses. What the data cannot
    determine is NaN. The order is R's. `note` says where the numbers come from, if not the fit.

    >>> import jaxsmooth as js
    >>> fit = js.fit("y ~ x", {"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]}, criterion="reml")
    >>> table = fit.coefficients()
    >>> table.names, table.df.round(3), table.p.round(3)
    (('Intercept', 'x'), array([2., 2.]), array([0.243, 0.051]))
    """

    names: tuple[str, ...]
    estimate: np.ndarray
    se: np.ndarray = field(init=False)
    df: np.ndarray = field(init=False)
    p: np.ndarray = field(init=False)
    lower: np.ndarray = field(init=False)
    upper: np.ndarray = field(init=False)
    covariance: np.ndarray = field(init=False)
    level: float
    note: str
    _source: FitRecord

    def __getattr__(self, name: str) -> np.ndarray:
        """The errors are found at their first use, as a bootstrap may want only the estimates."""
        if name in ("lower", "upper"):
            vars(self).update(hosted(_limits)(self._source, self.level))
        elif name in ("se", "df", "p", "covariance"):
            vars(self).update(hosted(_errors)(self._source))
        else:
            raise AttributeError(f"'Coefficients' object has no attribute {name!r}")
        return vars(self)[name]

    def _columns(self) -> dict[str, np.ndarray]:
        numbers = {k: getattr(self, k) for k in ("estimate", "se", "df", "p", "lower", "upper")}
        return {"name": text_array(self.names), **numbers}

    def _cells(self) -> Cells:
        return cells_of(self._columns())

    def _notes(self) -> Sequence[str]:
        first = f"{100 * self.level:g}% intervals. {self.note}".strip()
        return [first, *hosted(misled_coefficient_notes)(self._source)]

    def to_frame(self) -> Frame:
        """The columns name, estimate, se, df, p, lower and upper.

        >>> import jaxsmooth as js
        >>> fit = js.fit("y ~ x", {"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]}, criterion="reml")
        >>> fit.coefficients().to_frame().shape
        (2, 7)
        """
        return make_frame(self._columns(), None)


@dataclass(frozen=True, eq=False, repr=False)
class TermTests(Printed):
    """A type II F test of each term. A smooth is tested as a whole, with its straight line.

    A term that adds nothing to the others has `df` 0, and NaN for the rest. `note` says where the
    tests come from, if not the fit, and what is amiss with them.

    >>> import jaxsmooth as js
    >>> js.fit("y ~ x", {"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]}, criterion="reml").tests()
    term  statistic      df  df_residual       p
    x            18       1            2  0.0513
    """

    terms: tuple[str, ...]
    statistic: np.ndarray
    df: np.ndarray
    df_residual: np.ndarray
    p: np.ndarray
    note: str = ""

    def _columns(self) -> dict[str, np.ndarray]:
        numbers = {k: getattr(self, k) for k in ("statistic", "df", "df_residual", "p")}
        return {"term": text_array(self.terms), **numbers}

    def _cells(self) -> Cells:
        return cells_of(self._columns(), [untested_remark(df) for df in self.df])

    def _notes(self) -> Sequence[str]:
        return [self.note]

    def to_frame(self) -> Frame:
        """The columns term, statistic, df, df_residual and p.

        >>> import jaxsmooth as js
        >>> fit = js.fit("y ~ x", {"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]})
        >>> fit.tests().to_frame().shape
        (1, 5)
        """
        return make_frame(self._columns(), None)


def untested_remark(df: float) -> str:
    return "the other terms span it" * bool(df == 0)


def source_notes(record: FitRecord, source: FitRecord) -> Iterator[str]:
    if source is not record:
        name = type(record.criterion).__name__
        yield f"From a fit of the same model by REML, as {name} has no likelihood."
    if not record.tuned and record.estimates.design.n_params:
        yield "The given parameters count as known."
    if fault := _FAULTS.get(Status(int(source.estimates.status))):
        yield fault


def _blamed(source: FitRecord, terms: Iterable[str]) -> str:
    """The smooths that these terms are confounded with."""
    names = piece_names(source.spec, source.estimates.design)
    pieces = {piece for term in terms for piece in wald_of(source).confounded[term]}
    return " and ".join(names[piece] for piece in sorted(pieces))


def misled_coefficient_notes(source: FitRecord) -> list[str]:
    """For each term without a smooth whose coefficients may be some smooth's curvature."""
    design, parts = source.estimates.design, term_parts(source.spec)
    return [
        f"The coefficients of {term} may stand in for curvature of {_blamed(source, [term])}, "
        "and their errors leave that out. Go by the test of the term."
        for term in wald_of(source).confounded
        if not pieces_of(design, parts[term])
    ]


def confounding_notes(source: FitRecord) -> list[str]:
    if source.estimates.status == Status.EXACT_FIT or not wald_of(source).confounded:
        return []
    confounded = wald_of(source).confounded
    return [
        f"Other terms can mimic {_blamed(source, confounded)}, and the fit may have shared the "
        f"curve out wrongly. The tests of {', '.join(confounded)} allow for that.",
        *misled_coefficient_notes(source),
    ]


def coefficient_table(record: FitRecord, level: float) -> Coefficients:
    level, source = positive(level, "level", below=1), by_likelihood(record)
    names, columns, lost = coefficient_columns(source, as_in_r=True)
    estimate = np.where(lost, np.nan, columns @ source.estimates.coefficients)
    return Coefficients(names, estimate, level, " ".join(source_notes(record, source)), source)


def term_tests(record: FitRecord) -> TermTests:
    source = by_likelihood(record)
    terms = tuple(name for name, parts in term_parts(record.spec).items() if parts != [-1])
    found = dict.fromkeys(terms, TermTest(np.nan, np.nan, np.nan))
    notes = [*source_notes(record, source), *confounding_notes(source)]
    if source.estimates.status != Status.EXACT_FIT:
        found |= wald_of(source).terms
    statistic, df, residual = np.reshape([*found.values()], (-1, 3)).T
    p = np.array([f_tail(*test) for test in found.values()])
    return TermTests(terms, statistic, df, residual, p, " ".join(notes))
