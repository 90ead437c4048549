"""The rows of the summary's tables of smooths, of variances and of the noise model.

A row is a sequence of texts, whose last is a remark. The remarks rest on `Estimates.limits`, which
flags each parameter: positive if its term has vanished, negative if it stopped at the search's
opposite bound, and otherwise zero.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from jaxsmooth._backend.ties import distinct_values
from jaxsmooth._backend.types import Array
from jaxsmooth._frames.data.text import label_text
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec.encoding import effect_names
from jaxsmooth._frames.spec.spec import MarginSpec, Values
from jaxsmooth._model.bases.periodic import phase
from jaxsmooth._model.design import Piece
from jaxsmooth._model.noise.covariance import Noise
from jaxsmooth._post.inference.names import (
    class_names,
    margins_of_parts,
    piece_names,
    term_parts,
    variance_name,
)
from jaxsmooth._post.inference.noise import variances_in_use
from jaxsmooth._post.report.hypotheses import pieces_of

Row = Sequence[str]

_CROWDED = 0.85  # a smooth whose edf passes this share of its columns is held back by its knots
_NEAR_ONE = 0.99  # a serial correlation over the median gap
_SLIGHT_GAIN = 4.0  # a fall in deviance that chance often gives


def _from_log(value: float) -> str:
    """Write a positive number from its logarithm, even past the range of a float."""
    if abs(value) < 700:
        return f"{math.exp(value):.4g}"
    return f"1e{value / math.log(10):+.0f}"


def _most_knots(margin: MarginSpec, values: Values) -> int:
    """The number of distinct inputs of a smooth, which is the most knots that it could have."""
    x = np.stack([values.numbers[name] for name in margin.variables], axis=1)
    if margin.kind == "thin_plate":
        return len(np.unique(x, axis=0))
    if margin.period is not None:
        x = np.asarray(phase(x, margin.center, margin.period))
    return len(distinct_values(x[:, 0]))


def _redundant_columns(margin: MarginSpec) -> int:
    """How many of a basis's penalised columns add no degree of freedom."""
    if margin.kind == "thin_plate":
        return len(margin.variables) + 1
    return 1 if margin.kind == "periodic" else 0


def _needs_knots(record: FitRecord, piece: Piece, edf: float) -> bool:
    """Whether a piece uses nearly all of its columns, while its data would allow more knots."""
    penalized = compress(margins_of_parts(record.spec, [piece.part]), piece.penalized)
    splines = [(margin, len(margin.knots)) for margin in penalized if margin.knots is not None]
    most_edf = piece.size * math.prod(1 - _redundant_columns(margin) / k for margin, k in splines)
    if edf <= _CROWDED * most_edf:
        return False
    if record.training is None:
        return True
    return any(_most_knots(margin, record.training.values) > k for margin, k in splines)


def _lambda_and_remark(record: FitRecord, piece: int, edf: float) -> Row:
    estimates = record.estimates
    limit = estimates.limits.log_lambda[piece]
    if limit > 0:
        return "inf", "no curvature left"
    remarks = ["at its floor"] if limit < 0 else []
    if _needs_knots(record, estimates.design.pieces[piece], edf):
        remarks.append("try a larger k")
    return _from_log(estimates.params.log_lambda[piece]), "; ".join(remarks)


def smooth_rows(
    record: FitRecord, edf_by_term: dict[str, float], edf_by_piece: np.ndarray
) -> Iterator[Row]:
    """The name, edf and lambda of each smooth term. One with several lambdas has a row for each."""
    spec = record.spec
    design = record.estimates.design
    names = piece_names(spec, design)
    for term, parts in term_parts(spec).items():
        if not any(margin.smooth for margin in margins_of_parts(spec, parts)):
            continue
        pieces = pieces_of(design, parts)
        penalties = [_lambda_and_remark(record, piece, edf_by_piece[piece]) for piece in pieces]
        if len(pieces) == 1:
            yield term, f"{edf_by_term[term]:.2f}", *penalties[0]
            continue
        yield term, f"{edf_by_term[term]:.2f}", "", ""
        for piece, penalty in zip(pieces, penalties, strict=True):
            yield f"  {names[piece]}", f"{edf_by_piece[piece]:.2f}", *penalty


def _variance_remark(
    covariance: Array, identified: Array, j: int, limit: int, correlated: bool
) -> str:
    """The remark on effect j of a group: its correlations with the earlier ones, and any fault."""
    sd = np.sqrt(covariance.diagonal())
    remarks = []
    if correlated and j > 0 and sd[: j + 1].all():
        correlations = covariance[j, :j] / sd[j] / sd[:j]
        remarks.append("corr " + " ".join(f"{r:.2f}" for r in correlations))
    if not identified[j, j]:
        remarks.append("not identified")
    elif not identified[j, :j].all():
        remarks.append("correlation not identified")
    elif limit < 0:
        remarks.append("at its ceiling")
    elif limit > 0:
        remarks.append("singular" if correlated else "no variance left")
    return "; ".join(remarks)


def _sigma2_row(record: FitRecord) -> Row:
    sigma2 = float(record.estimates.sigma2)
    remark = ""
    if not record.estimates.identified.sigma2:
        remark = "not identified"
    elif record.spec.variance_terms:
        remark = "geometric mean of the rows"
    return "Noise (sigma2)", f"{sigma2:.5g}", f"{sigma2**0.5:.4g}", "", "", remark


def variance_rows(record: FitRecord, edf_by_effect: np.ndarray) -> Iterator[Row]:
    """The name, variance and sd of each random effect, and then of Gaussian noise.

    The first row of an effect also has its number of groups and its edf.
    """
    spec = record.spec
    estimates = record.estimates
    limits = iter(estimates.limits.log_sigma)
    for i, effect in enumerate(spec.effects):
        groups_and_edf = [f"{effect.n_groups:,}", f"{edf_by_effect[i]:.2f}"]
        for k, group in enumerate(class_names(spec, effect)):
            covariance = estimates.covariances[i][k]
            identified = estimates.identified.covariances[i][k]
            correlated = effect.correlated and len(covariance) > 1
            for j, name in enumerate(effect_names(spec, effect)):
                limit = next(limits)
                vanished = limit > 0 and not correlated
                sd = 0.0 if vanished else np.sqrt(covariance[j, j])
                label = variance_name(effect, group, name)
                remark = _variance_remark(covariance, identified, j, limit, correlated)
                yield label, f"{sd**2:.5g}", f"{sd:.4g}", *groups_and_edf, remark
                groups_and_edf = ["", ""]
    if spec.family is None:
        yield _sigma2_row(record)


def _serial_rows(record: FitRecord, noise: Noise, time: str) -> Iterator[Row]:
    """The AR(1) parameter phi, and what it means at the gaps of the data."""
    assert noise.spacing is not None
    (limit,) = record.estimates.limits.correlation_length
    gap = noise.spacing.typical
    correlation = float(noise.correlations(gap)[0])
    # Minus the log determinant of the correlation matrix is about the deviance that ar1 gains.
    gain = -record.estimates.moments.noise_log_det
    remark = ""
    if limit > 0 and noise.spacing.signed:
        remark = "at 0: no serial correlation left"
    elif limit > 0:
        remark = "at 0, its least at uneven times"
    elif limit < 0 or abs(correlation) > _NEAR_ONE:
        remark = "near 1: the noise is like a random walk" if noise.length > 0 else "near -1"
    elif record.tuned and gain < _SLIGHT_GAIN:
        remark = "the correlations are near 0"
    unit = f"unit of {time}" if record.spec.numbers[time].kind == "number" else "day"
    yield f"phi, per {unit}", f"{float(noise.phi):.6g}", remark
    if limit > 0:
        return
    if gap != 1:
        yield f"  over a gap of {gap:.4g}", f"{correlation:.4g}", "the median gap"
    if noise.length < 0 and noise.spacing.step != 1:
        yield "  changes sign every", f"{noise.spacing.step:.4g}", "the step between visits"


def _sd_range(first: float, last: float) -> str:
    return f"the sd runs from {first:.4g} to {last:.4g}"


def _variance_term_rows(record: FitRecord, noise: Noise) -> Iterator[Row]:
    """For each `variance` term, the sd at each level of a factor, or the slope of the log sd."""
    spec = record.spec
    sigma = record.estimates.sigma2**0.5
    # A term's sds are those of the rows only if no other term, and no weight, changes them.
    condition = ""
    if len(spec.variance_terms) > 1:
        condition = "other terms at their mean"
    elif spec.weights is not None:
        condition = "at weight one"
    terms = zip(spec.variance_terms, noise.variance_terms, noise.slopes(), strict=True)
    for margin, term, slopes in terms:
        if term.by_level:
            levels = spec.levels[margin.variables[0]]
            sds = sigma * np.exp(term.times(np.arange(len(levels)), slopes))
            for level, sd in zip(levels, sds, strict=True):
                yield f"sd, {margin.name} {label_text(level)}", f"{sd:.4g}", condition
        else:
            number = spec.numbers[margin.name]
            ends = sigma * np.exp(term.times(np.array([number.lower, number.upper]), slopes))
            unit = "" if number.kind == "number" else " per day"
            remark = "" if condition else _sd_range(*ends)
            yield f"log sd, slope in {margin.name}{unit}", f"{slopes[0]:.4g}", remark
    if spec.variance_terms and condition and record.training is not None:
        sds = np.sqrt(variances_in_use(record))
        yield "over all rows", "", _sd_range(sds.min(), sds.max())


def noise_rows(record: FitRecord) -> Iterator[Row]:
    """The name and the estimate of each parameter of a noise model."""
    noise_spec = record.spec.noise
    noise = record.estimates.design.noise
    if noise_spec is None or noise is None:
        return
    if noise_spec.time is not None:
        yield from _serial_rows(record, noise, noise_spec.time)
    yield from _variance_term_rows(record, noise)
