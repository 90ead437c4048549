"""Sets several fits side by side, with a likelihood-ratio test between each and the one before.

If the smaller model holds k variances at zero, the statistic is referred to a binomial mixture of
chi-squared distributions with `df - k` to `df` degrees of freedom.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxsmooth._backend.types import Frame
from jaxsmooth._backend.warn import warn
from jaxsmooth._fit.status import Status
from jaxsmooth._frames.data.display import Cells, Printed, p_text
from jaxsmooth._frames.data.export import make_frame
from jaxsmooth._frames.data.text import text_array
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._post.inference.names import criterion_name
from jaxsmooth._post.report.common_rows import different_data, same_offsets
from jaxsmooth._post.report.likelihood import (
    aic_and_bic,
    coding_constant,
    log_likelihood,
    parameter_count,
    require_likelihood,
)
from jaxsmooth._post.report.nesting import edges_between, same_unpenalized_span
from jaxsmooth._post.uncertainty.reml_refit import in_engine
from jaxsmooth._solve.criteria import ML, REML

_NUMBERS = ("parameters", "log_likelihood", "aic", "bic", "statistic", "df", "p")
_TIE = 1e-6  # in deviance: a smaller gain is the search's rounding
_MISSED = 0.01  # a larger model that is worse by more has missed its maximum


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Printed):
    """A row for each fit, with the likelihood-ratio test between it and the one before.

    `statistic`, `df` and `p` are NaN in the first row, and where `remarks` say why.

    >>> import jaxsmooth as js
    >>> data = {"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]}
    >>> table = js.compare(*(js.fit(f, data, criterion="ml") for f in ["y ~ 1", "y ~ x"]))
    >>> table.statistic.round(2)  # 4 log(18 / 1.8)
    array([ nan, 9.21])
    """

    models: tuple[str, ...]
    parameters: np.ndarray
    log_likelihood: np.ndarray
    aic: np.ndarray
    bic: np.ndarray
    statistic: np.ndarray
    df: np.ndarray
    p: np.ndarray
    remarks: tuple[str, ...]
    note: str

    def _cells(self) -> Cells:
        def row(i: int) -> list[str]:
            fits = (f"{column[i]:.2f}" for column in (self.log_likelihood, self.aic, self.bic))
            if np.isnan(self.p[i]):
                test = ["", "", ""]
            else:
                test = [f"{self.statistic[i]:.4g}", f"{self.df[i]:g}", p_text(self.p[i])]
            return [str(i + 1), str(self.parameters[i]), *fits, *test, self.remarks[i]]

        return Cells(["fit", *_NUMBERS, ""], [row(i) for i in range(len(self.models))])

    def _notes(self) -> Sequence[str]:
        return [*(f"{i}: {model}" for i, model in enumerate(self.models, 1)), self.note]

    def to_frame(self) -> Frame:
        """The columns model, parameters, log_likelihood, aic, bic, statistic, df, p and remark.

        >>> import jaxsmooth as js
        >>> data = {"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]}
        >>> table = js.compare(*(js.fit(f, data, criterion="ml") for f in ["y ~ 1", "y ~ x"]))
        >>> table.to_frame().shape
        (2, 9)
        """
        numbers = {name: getattr(self, name) for name in _NUMBERS}
        texts = {"remark": text_array(self.remarks)}
        return make_frame({"model": text_array(self.models), **numbers, **texts}, None)


def _model(record: FitRecord) -> str:
    spec = record.spec
    family = spec.family and f"{spec.family.name}, {spec.family.link} link"
    parts = spec.formula, family, spec.noise and f"noise {spec.noise.text}"
    return " ".join("; ".join(part for part in parts if part).split())


def _is_discrete(record: FitRecord) -> bool:
    family = record.estimates.design.family
    return family is not None and family.discrete


def _check(first: FitRecord, other: FitRecord, number: int) -> None:
    """Refuse a fit whose likelihood cannot be compared with the first one's."""
    start = f"Fits 1 and {number}"
    difference = different_data(first, other)
    if difference:
        raise ValueError(f"{start} cannot be compared, as they are to different {difference}.")
    names = [criterion_name(record.criterion) for record in (first, other)]
    if names[0] != names[1]:
        raise ValueError(f"{start} are by {' and by '.join(names)}. Use one criterion for both.")
    if _is_discrete(first) != _is_discrete(other):
        raise ValueError(f"{start} cannot be compared: one has a density, and one probabilities.")
    if not isinstance(first.criterion, REML):
        return
    links = {record.spec.family and record.spec.family.link for record in (first, other)}
    same = len(links) == 1 and same_offsets(first, other)
    if not (same and same_unpenalized_span(first, other)):
        raise ValueError(
            f"{start} differ in their unpenalised terms, offsets or link, so their REML "
            'likelihoods are of different data. Fit both with criterion="ml".'
        )


class _Test(NamedTuple):
    remark: str
    statistic: float = np.nan
    df: float = np.nan
    p: float = np.nan


def _tail(statistic: float, df: int, edges: int) -> float:
    """The p-value, where the null holds `edges` variances at zero.

    Under the null each of those is estimated at zero half the time, and then it adds no df.
    """
    from scipy.special import chdtrc

    if not statistic:
        return 1.0
    shares = {df - lost: math.comb(edges, lost) / 2**edges for lost in range(edges + 1)}
    tails = (share * chdtrc(left, statistic) for left, share in shares.items() if left > 0)
    return float(sum(tails))


def _test(a: FitRecord, b: FitRecord) -> _Test:
    small, large = sorted([a, b], key=parameter_count)
    df = parameter_count(large) - parameter_count(small)
    if any(not record.tuned and record.estimates.design.n_params for record in (a, b)):
        return _Test("parameters were given")
    edges = edges_between(small, large)
    if edges is None:
        return _Test("not nested")
    if not df:
        return _Test("the same model")
    gain = float(small.estimates.score - large.estimates.score)
    if gain < -_MISSED:
        warn(
            f"{_model(large)} fits worse than its special case {_model(small)}, so it has missed "
            "its maximum, and the test between them means little."
        )
    statistic = gain if gain > _TIE else 0.0
    remark = "variance at zero" if edges else ""
    return _Test(remark, statistic, df, _tail(statistic, df, edges))


def _notes(records: Sequence[FitRecord], tests: Sequence[_Test]) -> Iterator[str]:
    yield f"By {criterion_name(records[0].criterion)}. Each test is against the row before."
    if any(test.remark == "variance at zero" for test in tests):
        yield "Where a variance is tested at zero, p is from a mixture of chi-squares."
    if np.ptp([coding_constant(record) for record in records]) > _TIE:
        yield "The likelihoods are those of fit 1's coding of the unpenalised terms."
    for number, record in enumerate(records, 1):
        status = Status(int(record.estimates.status))
        if status in (Status.NOT_CONVERGED, Status.EXACT_FIT, Status.IMPRECISE):
            yield f"Fit {number}: {status.message}"


def _warn_of_old_likelihoods(records: Sequence[FitRecord]) -> None:
    """Warn if ML fits from files of format 3 or 4 are mixed with newer ones.

    In the likelihood of such a file, a smooth's penalised part overlaps its unpenalised line.
    """
    designs = {number: record.estimates.design for number, record in enumerate(records, 1)}
    overlapping = {
        number: design.overlap is None
        for number, design in designs.items()
        if design.pieces and design.unpenalized_parts
    }
    if isinstance(records[0].criterion, ML) and len(set(overlapping.values())) > 1:
        number = next(number for number, old in overlapping.items() if old)
        warn(
            f"Fit {number} was saved by a version that gave smooths a lower ML likelihood, so it "
            "is at a disadvantage here. Fit it again."
        )


def comparison_of(records: Sequence[FitRecord]) -> Comparison:
    for record in records:
        require_likelihood(record, "compare")
    first = records[0]
    with in_engine(first.estimates.design):
        for number, record in enumerate(records[1:], 2):
            _check(first, record, number)
        _warn_of_old_likelihoods(records)
        tests = [_Test(""), *map(_test, records, records[1:])]
    likelihoods = [
        log_likelihood(record) + (coding_constant(record) - coding_constant(first)) / 2
        for record in records
    ]
    aic, bic = np.array([*map(aic_and_bic, records, likelihoods)]).T
    statistic, df, p = np.array([test[1:] for test in tests]).T
    return Comparison(
        tuple(map(_model, records)),
        np.array([*map(parameter_count, records)]),
        np.array(likelihoods),
        aic,
        bic,
        statistic,
        df,
        p,
        tuple(test.remark for test in tests),
        " ".join(_notes(records, tests)),
    )
