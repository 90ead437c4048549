"""A fit on one screen."""

import math
import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import jax
import numpy as np

from jaxsmooth._backend.host.calls import hosted_methods
from jaxsmooth._fit.status import Status
from jaxsmooth._frames.data.display import WIDTH, Cells, p_text, page, paragraphs
from jaxsmooth._frames.data.text import label_text
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec.encoding import effect_names, unpenalized_names
from jaxsmooth._post.inference.coefficients import Coefficient, coefficients
from jaxsmooth._post.inference.names import (
    criterion_name,
    term_parts,
)
from jaxsmooth._post.inference.noise import noise_rows
from jaxsmooth._post.inference.scales import as_given
from jaxsmooth._post.report.family import dispersion_rows, family_line, overdispersion_notes
from jaxsmooth._post.report.likelihood import aic_and_bic, log_likelihood
from jaxsmooth._post.report.parameter_rows import Row, smooth_rows, variance_rows
from jaxsmooth._post.report.table import (
    coefficient_table,
    confounding_notes,
    term_tests,
    untested_remark,
)
from jaxsmooth._post.uncertainty.reml_refit import by_likelihood
from jaxsmooth._solve.criteria import LikelihoodCriterion

_MOST_ROWS = 12
_NAMES = 18  # the least width of a table's first column


class _Freedom(NamedTuple):
    by_name: dict[str, float]
    by_piece: np.ndarray
    by_effect: np.ndarray


class Contents(NamedTuple):
    head: list[str]
    tables: list[Cells]
    notes: list[str]

    def text(self) -> str:
        lines = [line for text in self.head for line in textwrap.wrap(text, WIDTH, max_lines=3)]
        for table in self.tables:
            lines += ["", *table.lines(_NAMES)]
        remarks = [line for note in self.notes for line in textwrap.wrap(note, WIDTH)]
        return "\n".join([*lines, *[""] * bool(remarks), *remarks])

    def html(self) -> str:
        tables = (table.html() for table in self.tables)
        return page(paragraphs(self.head), *tables, paragraphs(self.notes))


@hosted_methods
@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A fit on one screen. Print it.

    coefficients: `(estimate, se)` by name, for the terms without a smooth. They are the fit's own,
        where the printed table is that of `Fit.coefficients`.
    edf: the degrees of freedom of each term, and of each random effect as "(1 | g)".

    >>> import jaxsmooth as js
    >>> data = {"g": [*"aabbcc"], "y": [1, 3, 4, 6, 7, 9]}
    >>> fit = js.fit("y ~ (1 | g)", data, criterion="reml")
    >>> round(fit.summary().edf["(1 | g)"], 2)
    1.78
    """

    coefficients: dict[str, Coefficient]
    edf: dict[str, float]
    _record: FitRecord

    @cached_property
    def _contents(self) -> Contents:
        """Only when it is shown, as its tests may take a second fit."""
        return contents_of(self._record)

    def __repr__(self) -> str:
        return self._contents.text()

    def _repr_html_(self) -> str:
        return self._contents.html()


def _table(header: Row, rows: Iterable[Row], rest: str) -> Cells:
    """`rest` says where left-out rows are."""
    shown = list(rows)
    if len(shown) <= _MOST_ROWS:
        return Cells([*header, ""], shown)
    footer = f"... and {len(shown) + 1 - _MOST_ROWS:,} more, in {rest}"
    return Cells([*header, ""], shown[: _MOST_ROWS - 1], footer)


def _head(record: FitRecord) -> Iterator[str]:
    tally, estimates = record.tally, record.estimates
    counts = f"Rows: {estimates.n:,} used, {tally.dropped:,} dropped"
    yield " ".join(record.spec.formula.split())
    if record.spec.family is not None:
        yield family_line(record.spec.family)
    if record.spec.noise is not None:
        yield "Noise: " + " ".join(record.spec.noise.text.split())
    if tally.weightless:
        counts += f", {tally.weightless:,} of weight zero"
        counts += " or without trials" if record.spec.family and record.spec.family.trials else ""
    yield counts
    state = "converged" if estimates.converged else "NOT CONVERGED"
    state = state if record.tuned else "at the given parameters"
    name = criterion_name(record.criterion)
    yield f"{name}: {estimates.score:.6g}, {state}; total edf {estimates.edf:.2f}"
    if isinstance(record.criterion, LikelihoodCriterion):
        likelihood = log_likelihood(record)
        aic, bic = aic_and_bic(record, likelihood)
        yield f"Log likelihood {likelihood:.2f}, AIC {aic:.2f}, BIC {bic:.2f}"


def _coefficient_rows(record: FitRecord, tests: dict[str, Row]) -> Iterator[Row]:
    """`tests` has the texts of each tested coefficient's estimate, se, df and p."""
    left_out = set(compress(unpenalized_names(record.spec), record.estimates.aliased))
    for name, (estimate, se) in coefficients(record).items():
        if math.isnan(estimate):
            yield name, *[""] * 4, "left out: collinear" if name in left_out else "not determined"
        else:
            yield name, *tests.get(name, (f"{estimate:.5g}", f"{se:.4g}", "", "")), ""


def _short(number: float) -> str:
    return f"{number:.0f}" if 1e3 < number < 1e9 else f"{number:.4g}"


class _Tests(NamedTuple):
    coefficients: dict[str, Row]
    terms: list[Row]
    notes: list[str]


def _tests(record: FitRecord) -> _Tests:
    """The rows of `coefficients()` and of `tests()`, or a note on why there are none."""
    try:
        terms, table = term_tests(record), coefficient_table(record, 0.95)
    except ValueError as error:
        return _Tests({}, [], [f"There are no tests. {error}"])
    if record.estimates.status == Status.EXACT_FIT:
        return _Tests({}, [], [])
    of_coefficients: dict[str, Row] = {
        name: (f"{estimate:.5g}", f"{se:.4g}", _short(df), p_text(p))
        for name, estimate, se, df, p in zip(
            table.names, table.estimate, table.se, table.df, table.p, strict=True
        )
    }
    of_terms: list[Row] = []
    for name, *numbers, p in zip(
        terms.terms, terms.statistic, terms.df, terms.df_residual, terms.p, strict=True
    ):
        texts = [""] * 3 if np.isnan(p) else [*map(_short, numbers)]
        of_terms.append([name, *texts, p_text(p), untested_remark(numbers[1])])
    return _Tests(of_coefficients, of_terms, confounding_notes(by_likelihood(record)))


def _notes(record: FitRecord) -> Iterator[str]:
    spec, estimates = record.spec, record.estimates
    for index, theta, limit in zip(
        estimates.design.theta_bases, estimates.params.theta, estimates.limits.theta, strict=True
    ):
        remark = {1: ": the cubic spline", 0: "", -1: ", at its ceiling"}[int(limit)]
        yield f"theta of {spec.margins[index].name} is {theta:.4g}{remark}."
    if any(margin.smooth for margin in spec.margins):
        yield "Coefficients are averages over the range of each smooth."
    margins = [*spec.margins, *(m for e in spec.effects for slope in e.slopes for m in slope)]
    for name in dict.fromkeys(v for m in margins if m.kind != "factor" for v in m.variables):
        number = spec.numbers[name]
        if number.kind != "number":
            start = f"{label_text(as_given(number, np.zeros(1))[0])}{' UTC' * bool(number.zone)}"
            since = f" since {start}" if number.kind == "time" else ""
            yield f"{number.column} is in days{since}; its slopes are per day."
    if spec.effects and record.tuned and not isinstance(record.criterion, LikelihoodCriterion):
        yield 'Intervals can be too narrow: pass uncertainty="full", or use criterion="reml".'
    elif record.tuned and estimates.design.n_params:
        yield 'For intervals that allow for the tuning, pass uncertainty="full".'
    if spec.family is not None:
        yield f"Coefficients and variances are on the {spec.family.link} scale."
    yield from overdispersion_notes(record)
    yield from record.notes


def contents_of(record: FitRecord) -> Contents:
    edf, by_piece, by_effect = _freedom(record)
    tests = _tests(record)
    borrowed = record.tuned and not isinstance(record.criterion, LikelihoodCriterion)
    source = ", by REML" if borrowed and (tests.coefficients or tests.terms) else ""
    counts = ("groups", "edf") if record.spec.effects else ("", "")
    tables = [
        _table(
            ("Smooth term", "edf", "lambda"),
            smooth_rows(record, edf, by_piece),
            "summary().edf and params",
        ),
        _table(
            ("Coefficient" + source, "estimate", "se", "df", "p"),
            _coefficient_rows(record, tests.coefficients),
            "coefficients()",
        ),
        _table(("Test" + source, "F", "df", "df_residual", "p"), tests.terms, "tests()"),
        _table(
            ("Variance", "estimate", "sd", *counts),
            variance_rows(record, by_effect),
            "variances and sigma2",
        ),
        _table(("Noise model", "estimate"), noise_rows(record), "noise.sd and params"),
        _table(("Family", "estimate"), dispersion_rows(record), "dispersion"),
    ]
    shown = [table for table in tables if table.rows]
    return Contents([*_head(record)], shown, [*tests.notes, *_notes(record)])


def _freedom(record: FitRecord) -> _Freedom:
    spec, design = record.spec, record.estimates.design
    with jax.enable_x64(True):
        by_piece, by_effect = (np.maximum(edf, 0.0) for edf in record.posterior.edf())
    owners = [*(piece.part for piece in design.pieces), *design.unpenalized_parts]
    shares = np.concatenate([by_piece, ~np.asarray(design.aliased)])
    edf = {t: float(shares[np.isin(owners, own)].sum()) for t, own in term_parts(spec).items()}
    for effect, freedom in zip(spec.effects, by_effect, strict=True):
        within = " + ".join(effect_names(spec, effect)[effect.intercept :])
        within = f"{effect.intercept:d} + {within}" if within else "1"
        groups = effect.name
        if effect.bend:
            within, groups = effect.bend.name, ":".join(effect.columns)
        edf[f"({within} | {groups})"] = float(freedom)
    return _Freedom(edf, by_piece, by_effect)


def summarize(record: FitRecord) -> Summary:
    return Summary(coefficients(record), _freedom(record).by_name, record)
