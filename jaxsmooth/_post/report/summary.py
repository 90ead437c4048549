"""The summary of a fit, as text or as HTML: a heading, some tables, and notes."""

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
from jaxsmooth._frames.spec.spec import EffectSpec, Spec
from jaxsmooth._post.inference.coefficients import Coefficient, coefficients
from jaxsmooth._post.inference.fitted import trials_variable
from jaxsmooth._post.inference.grid import numeric_variables
from jaxsmooth._post.inference.names import (
    criterion_name,
    slope_margins,
    term_parts,
)
from jaxsmooth._post.inference.scales import as_given
from jaxsmooth._post.report.family import dispersion_rows, family_line, overdispersion_notes
from jaxsmooth._post.report.likelihood import aic_and_bic, log_likelihood
from jaxsmooth._post.report.parameter_rows import Row, noise_rows, smooth_rows, variance_rows
from jaxsmooth._post.report.table import (
    coefficient_table,
    confounding_notes,
    term_tests,
    untested_remark,
)
from jaxsmooth._post.uncertainty.reml_refit import by_likelihood
from jaxsmooth._solve.criteria import LikelihoodCriterion

_MOST_ROWS = 12  # of one table, so that the summary fits on one screen
_NAME_WIDTH = 18  # the least width of a table's first column
_THETA_REMARKS = {1: ": the cubic spline", 0: "", -1: ", at its ceiling"}  # by `limits.theta`


class _Edf(NamedTuple):
    """Effective degrees of freedom. `by_name` has the terms and the random effects."""

    by_name: dict[str, float]
    by_piece: np.ndarray
    by_effect: np.ndarray


class Contents(NamedTuple):
    """What a summary says, ready to be laid out."""

    head: list[str]
    tables: list[Cells]
    notes: list[str]

    def text(self) -> str:
        lines = [line for text in self.head for line in textwrap.wrap(text, WIDTH, max_lines=3)]
        for table in self.tables:
            lines += ["", *table.lines(_NAME_WIDTH)]
        notes = [line for note in self.notes for line in textwrap.wrap(note, WIDTH)]
        if notes:
            lines += ["", *notes]
        return "\n".join(lines)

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
        """This waits until the summary is shown, since its tests may need a second fit."""
        return contents_of(self._record)

    def __repr__(self) -> str:
        return self._contents.text()

    def _repr_html_(self) -> str:
        return self._contents.html()


def _table(header: Row, rows: Iterable[Row], elsewhere: str) -> Cells:
    """A table with a last column for remarks. `elsewhere` says where to find rows that are cut."""
    all_rows = list(rows)
    if len(all_rows) <= _MOST_ROWS:
        return Cells([*header, ""], all_rows)
    shown = all_rows[: _MOST_ROWS - 1]
    footer = f"... and {len(all_rows) - len(shown):,} more, in {elsewhere}"
    return Cells([*header, ""], shown, footer)


def _row_counts(record: FitRecord) -> str:
    tally = record.tally
    text = f"Rows: {record.estimates.n:,} used, {tally.dropped:,} dropped"
    if tally.weightless:
        text += f", {tally.weightless:,} of weight zero"
        if trials_variable(record.spec):
            text += " or without trials"
    return text


def _head(record: FitRecord) -> Iterator[str]:
    spec = record.spec
    estimates = record.estimates
    yield " ".join(spec.formula.split())
    if spec.family is not None:
        yield family_line(spec.family)
    if spec.noise is not None:
        yield "Noise: " + " ".join(spec.noise.text.split())
    yield _row_counts(record)
    if not record.tuned:
        state = "at the given parameters"
    elif estimates.converged:
        state = "converged"
    else:
        state = "NOT CONVERGED"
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
            reason = "left out: collinear" if name in left_out else "not determined"
            yield name, "", "", "", "", reason
        elif name in tests:
            yield name, *tests[name], ""
        else:
            yield name, f"{estimate:.5g}", f"{se:.4g}", "", "", ""


def _short(number: float) -> str:
    """Four digits, or a whole number where those would need an exponent."""
    return f"{number:.0f}" if 1e3 < number < 1e9 else f"{number:.4g}"


class _Tests(NamedTuple):
    coefficients: dict[str, Row]
    terms: list[Row]
    notes: list[str]


def _tests(record: FitRecord) -> _Tests:
    """The rows of `coefficients()` and of `tests()`, or a note on why there are none."""
    try:
        tests = term_tests(record)
        table = coefficient_table(record, 0.95)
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
    for name, statistic, df, df_residual, p in zip(
        tests.terms, tests.statistic, tests.df, tests.df_residual, tests.p, strict=True
    ):
        texts = ["", "", ""]
        if not np.isnan(p):
            texts = [_short(statistic), _short(df), _short(df_residual)]
        of_terms.append([name, *texts, p_text(p), untested_remark(df)])
    return _Tests(of_coefficients, of_terms, confounding_notes(by_likelihood(record)))


def _is_tuned_without_likelihood(record: FitRecord) -> bool:
    return record.tuned and not isinstance(record.criterion, LikelihoodCriterion)


def _time_notes(spec: Spec) -> Iterator[str]:
    """The unit and the origin of each time or duration."""
    for name in numeric_variables([*spec.margins, *slope_margins(spec.effects)]):
        number = spec.numbers[name]
        if number.kind == "number":
            continue
        unit = "days"
        if number.kind == "time":
            origin = label_text(as_given(number, np.zeros(1))[0])
            unit = f"days since {origin} UTC" if number.zone else f"days since {origin}"
        yield f"{number.column} is in {unit}; its slopes are per day."


def _notes(record: FitRecord) -> Iterator[str]:
    spec = record.spec
    estimates = record.estimates
    for index, theta, limit in zip(
        estimates.design.theta_bases, estimates.params.theta, estimates.limits.theta, strict=True
    ):
        yield f"theta of {spec.margins[index].name} is {theta:.4g}{_THETA_REMARKS[int(limit)]}."
    if any(margin.smooth for margin in spec.margins):
        yield "Coefficients are averages over the range of each smooth."
    yield from _time_notes(spec)
    if spec.effects and _is_tuned_without_likelihood(record):
        yield 'Intervals can be too narrow: pass uncertainty="full", or use criterion="reml".'
    elif record.tuned and estimates.design.n_params:
        yield 'For intervals that allow for the tuning, pass uncertainty="full".'
    if spec.family is not None:
        yield f"Coefficients and variances are on the {spec.family.link} scale."
    yield from overdispersion_notes(record)
    yield from record.notes


def _effect_as_written(spec: Spec, effect: EffectSpec) -> str:
    """A random effect in the notation of a formula, such as "(1 + x | g)"."""
    if effect.bend:
        return f"({effect.bend.name} | {':'.join(effect.columns)})"
    intercept = int(effect.intercept)
    slopes = effect_names(spec, effect)[intercept:]
    if not slopes:
        return f"(1 | {effect.name})"
    return f"({intercept} + {' + '.join(slopes)} | {effect.name})"


def _edf(record: FitRecord) -> _Edf:
    spec = record.spec
    design = record.estimates.design
    with jax.enable_x64(True):
        by_piece, by_effect = (np.maximum(edf, 0.0) for edf in record.posterior.edf())
    # A term has the edf of its pieces, and one for each unpenalised column that is not aliased.
    shares = np.concatenate([by_piece, ~np.asarray(design.aliased)])
    part_of_share = [*(piece.part for piece in design.pieces), *design.unpenalized_parts]
    by_name = {
        term: float(shares[np.isin(part_of_share, parts)].sum())
        for term, parts in term_parts(spec).items()
    }
    for effect, edf in zip(spec.effects, by_effect, strict=True):
        by_name[_effect_as_written(spec, effect)] = float(edf)
    return _Edf(by_name, by_piece, by_effect)


def contents_of(record: FitRecord) -> Contents:
    edf = _edf(record)
    tests = _tests(record)
    source = ""
    if _is_tuned_without_likelihood(record) and (tests.coefficients or tests.terms):
        source = ", by REML"
    effect_headers = ("groups", "edf") if record.spec.effects else ("", "")
    tables = [
        _table(
            ("Smooth term", "edf", "lambda"),
            smooth_rows(record, edf.by_name, edf.by_piece),
            "summary().edf and params",
        ),
        _table(
            ("Coefficient" + source, "estimate", "se", "df", "p"),
            _coefficient_rows(record, tests.coefficients),
            "coefficients()",
        ),
        _table(("Test" + source, "F", "df", "df_residual", "p"), tests.terms, "tests()"),
        _table(
            ("Variance", "estimate", "sd", *effect_headers),
            variance_rows(record, edf.by_effect),
            "variances and sigma2",
        ),
        _table(("Noise model", "estimate"), noise_rows(record), "noise.sd and params"),
        _table(("Family", "estimate"), dispersion_rows(record), "dispersion"),
    ]
    shown = [table for table in tables if table.rows]
    return Contents(list(_head(record)), shown, [*tests.notes, *_notes(record)])


def summarize(record: FitRecord) -> Summary:
    return Summary(coefficients(record), _edf(record).by_name, record)
