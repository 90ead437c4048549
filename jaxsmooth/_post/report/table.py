"""The tables of `Fit.coefficients` and `Fit.tests`, with the notes that go under them.

`wald.py` computes the statistics. They need a likelihood, so for a fit by GCV or UBRE they come
from a refit by REML. The fit that they come from is called their *source*.
"""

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
from jaxsmooth._post.inference.coefficients import reported
from jaxsmooth._post.inference.names import piece_names, term_parts, terms_without_intercept
from jaxsmooth._post.report.hypotheses import pieces_of
from jaxsmooth._post.report.tails import f_tail
from jaxsmooth._post.report.wald import Wald, wald_of
from jaxsmooth._post.uncertainty.reml_refit import by_likelihood
from jaxsmooth._solve.criteria import Criterion

_NORMAL_DF = 1e15  # stands for infinitely many degrees of freedom
_FAULTS = {
    Status.EXACT_FIT: "The model leaves no noise to test against.",
    Status.SEPARATED: (
        "The response is separated, so Wald's tests of the terms that do it are far too timid."
    ),
    Status.NOT_CONVERGED: "The search did not converge.",
    Status.AT_BOUND: "A parameter is at its bound, and counts as known.",
    Status.IMPRECISE: "The noise is too faint for precise numbers.",
}


def t_tests(wald: Wald) -> dict[str, np.ndarray]:
    """The fields of `Coefficients` that describe the errors of the estimates."""
    with np.errstate(all="ignore"):  # an exact fit has no se
        se = np.sqrt(wald.covariance.diagonal(0, -2, -1))
        p = f_tail((wald.estimate / se) ** 2, 1.0, wald.df)
    return {"se": se, "df": np.array(wald.df), "p": p, "covariance": np.array(wald.covariance)}


def t_intervals(wald: Wald, level: float) -> dict[str, np.ndarray]:
    """The limits of `Coefficients`. Only they need SciPy, which is slow to import."""
    from scipy.special import stdtrit

    multiplier = stdtrit(np.minimum(wald.df, _NORMAL_DF), 0.5 + level / 2)
    half_width = multiplier * np.sqrt(wald.covariance.diagonal(0, -2, -1))
    return {"lower": wald.estimate - half_width, "upper": wald.estimate + half_width}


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
        """Compute the errors at their first use, since a bootstrap may want only the estimates."""
        if name in ("lower", "upper"):
            vars(self).update(t_intervals(hosted(wald_of)(self._source), self.level))
        elif name in ("se", "df", "p", "covariance"):
            vars(self).update(t_tests(hosted(wald_of)(self._source)))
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
        return [first, *hosted(_misled_coefficient_notes)(self._source)]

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
    """Why a term has no test, if it has none."""
    return "the other terms span it" if df == 0 else ""


def refit_note(criterion: Criterion) -> str:
    return f"From a fit of the same model by REML, as {type(criterion).__name__} has no likelihood."


def source_notes(record: FitRecord, source: FitRecord) -> Iterator[str]:
    """Say where the numbers of a table come from, if not from `record`, and what is amiss."""
    if source is not record:
        yield refit_note(record.criterion)
    if not record.tuned and record.estimates.design.n_params:
        yield "The given parameters count as known."
    status = Status(int(source.estimates.status))
    if status in _FAULTS:
        yield _FAULTS[status]


def _confounded(source: FitRecord) -> dict[str, np.ndarray]:
    """For each term that was tested in a separate model, the pieces that are to blame."""
    pairs = zip(terms_without_intercept(source.spec), wald_of(source).confounded, strict=True)
    return {term: np.flatnonzero(flags) for term, flags in pairs if flags.any()}


def _confounded_smooths(source: FitRecord, terms: Iterable[str]) -> str:
    """Name the smooths that these terms are confounded with."""
    names = piece_names(source.spec, source.estimates.design)
    to_blame = _confounded(source)
    pieces = {piece for term in terms for piece in to_blame[term]}
    return " and ".join(names[piece] for piece in sorted(pieces))


def _misled_coefficient_notes(source: FitRecord) -> list[str]:
    """A note for each term without a smooth whose coefficients may be some smooth's curvature."""
    parts = term_parts(source.spec)
    return [
        f"The coefficients of {term} may stand in for curvature of "
        f"{_confounded_smooths(source, [term])}, and their errors leave that out. Go by the test "
        "of the term."
        for term in _confounded(source)
        if not pieces_of(source.estimates.design, parts[term])
    ]


def confounding_notes(source: FitRecord) -> list[str]:
    """The notes on terms that were tested with other smooths undersmoothed."""
    if source.estimates.status == Status.EXACT_FIT:
        return []
    confounded = _confounded(source)
    if not confounded:
        return []
    return [
        f"Other terms can mimic {_confounded_smooths(source, confounded)}, and the fit may have "
        f"shared the curve out wrongly. The tests of {', '.join(confounded)} allow for that.",
        *_misled_coefficient_notes(source),
    ]


def coefficient_table(record: FitRecord, level: float) -> Coefficients:
    level = positive(level, "level", below=1)
    source = by_likelihood(record)
    names, columns, inestimable = reported(source, as_in_r=True)
    estimate = np.where(inestimable, np.nan, columns @ source.estimates.coefficients)
    return Coefficients(names, estimate, level, " ".join(source_notes(record, source)), source)


def term_tests(record: FitRecord) -> TermTests:
    source = by_likelihood(record)
    terms = tuple(terms_without_intercept(record.spec))
    notes = [*source_notes(record, source), *confounding_notes(source)]
    tests = np.full((3, len(terms)), np.nan)
    if source.estimates.status != Status.EXACT_FIT:
        tests = np.array(wald_of(source).terms)
    statistic, df, df_residual = tests
    return TermTests(terms, statistic, df, df_residual, f_tail(*tests), " ".join(notes))
