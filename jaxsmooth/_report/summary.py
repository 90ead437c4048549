"""A fit on one screen."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import jax
import numpy as np

from jaxsmooth._bases.periodic import phase
from jaxsmooth._core.ties import distinct_values
from jaxsmooth._data.text import label_text
from jaxsmooth._equations.criteria import LikelihoodCriterion
from jaxsmooth._inference.coefficients import Coefficient, coefficients
from jaxsmooth._inference.names import (
    class_names,
    criterion_name,
    piece_names,
    term_parts,
    variance_name,
)
from jaxsmooth._inference.noise import noise_rows
from jaxsmooth._inference.scales import as_given
from jaxsmooth._moments.design import Piece
from jaxsmooth._record import FitRecord
from jaxsmooth._report.family import dispersion_rows, family_line, overdispersion_notes
from jaxsmooth._spec.encoding import effect_names, free_names
from jaxsmooth._spec.spec import MarginSpec, Values

_WIDTH = 80
_MOST_ROWS = 12
_CROWDED = 0.85  # the share of its columns beyond which a smooth is held back by its knots
Row = Sequence[str]


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A fit on one screen. Print it.

    coefficients: `(estimate, se)` by name, for the terms without a smooth.
    edf: the degrees of freedom of each term, and of each random effect as "(1 | g)".

    >>> import jaxsmooth as js
    >>> data = {"g": [*"aabbcc"], "y": [1, 3, 4, 6, 7, 9]}
    >>> fit = js.fit("y ~ (1 | g)", data, criterion="reml")
    >>> round(fit.summary().edf["(1 | g)"], 2)
    1.78
    """

    coefficients: dict[str, Coefficient]
    edf: dict[str, float]
    _text: str

    def __repr__(self) -> str:
        return self._text


def _table(header: Row, rows: Sequence[Row], rest: str) -> list[str]:
    """Numbers to the right, between names and remarks. `rest` says where left-out rows are."""
    if not rows:
        return []
    shown = [header, *(rows if len(rows) <= _MOST_ROWS else rows[: _MOST_ROWS - 1])]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    lines = [""]
    for name, *numbers, remark in shown:
        cells = (cell.rjust(max(w, 6)) for cell, w in zip(numbers, widths[1:], strict=False))
        lines.append("  ".join([name.ljust(max(widths[0], 18)), *cells, remark]).rstrip())
    hidden = len(rows) + 1 - len(shown)
    return lines + ([f"... and {hidden:,} more, in {rest}"] if hidden else [])


def _head(record: FitRecord) -> Iterator[str]:
    tally, estimates = record.tally, record.estimates
    counts = f"Rows: {estimates.n:,} used, {tally.dropped:,} dropped"
    yield " ".join(record.spec.formula.split())
    if record.spec.family is not None:
        yield family_line(record.spec.family)
    if record.spec.noise is not None:
        yield "Noise: " + " ".join(record.spec.noise.text.split())
    yield counts + (f", {tally.weightless:,} of weight zero" if tally.weightless else "")
    state = "converged" if estimates.converged else "NOT CONVERGED"
    state = state if record.tuned else "at the given parameters"
    name = criterion_name(record.criterion)
    yield f"{name}: {estimates.score:.6g}, {state}; total edf {estimates.edf:.2f}"


def _from_log(value: float) -> str:
    """A positive number from its logarithm, even past the range of a float."""
    if abs(value) < 700:
        return f"{math.exp(value):.4g}"
    return f"1e{value / math.log(10):+.0f}"


def _distinct(margin: MarginSpec, values: Values) -> int:
    """The most knots that a smooth could have."""
    x = np.stack([values.numbers[name] for name in margin.variables], axis=1)
    if margin.kind == "thin_plate":
        return len(np.unique(x, axis=0))
    if margin.period is not None:
        x = np.asarray(phase(x, margin.center, margin.period))
    return len(distinct_values(x[:, 0]))


def _redundant(margin: MarginSpec) -> int:
    """How many of a basis's penalised columns add no freedom."""
    return {"periodic": 1, "thin_plate": len(margin.variables) + 1}.get(margin.kind, 0)


def _needs_knots(record: FitRecord, piece: Piece, edf: float) -> bool:
    """Whether a piece uses nearly all of its columns, while its data has room for more knots."""
    margins = (record.spec.margins[i] for i in record.spec.parts[piece.part].margins)
    rough = [(m, len(m.knots)) for m in compress(margins, piece.penalized) if m.knots is not None]
    room = piece.size * math.prod(1 - _redundant(margin) / k for margin, k in rough)
    if edf <= _CROWDED * room:
        return False
    rows = record.training
    return rows is None or any(_distinct(margin, rows.values) > k for margin, k in rough)


def _smooth_rows(
    record: FitRecord, by_term: dict[str, float], by_piece: np.ndarray
) -> Iterator[Row]:
    spec, estimates = record.spec, record.estimates
    design, names = estimates.design, piece_names(spec, estimates.design)

    def penalty(i: int) -> Row:
        limit = estimates.limits.log_lambda[i]
        if limit > 0:
            return "inf", "no curvature left"
        remarks = ["at its floor"] if limit else []
        if _needs_knots(record, design.pieces[i], by_piece[i]):
            remarks.append("try a larger k")
        return _from_log(estimates.params.log_lambda[i]), "; ".join(remarks)

    for term, parts in term_parts(spec).items():
        margins = (spec.margins[i] for part in parts if part >= 0 for i in spec.parts[part].margins)
        if not any(margin.smooth for margin in margins):
            continue
        own = [i for i, piece in enumerate(design.pieces) if piece.part in parts]
        yield term, f"{by_term[term]:.2f}", *(penalty(own[0]) if len(own) == 1 else ("", ""))
        if len(own) > 1:
            yield from ((f"  {names[i]}", f"{by_piece[i]:.2f}", *penalty(i)) for i in own)


def _coefficient_rows(record: FitRecord, found: dict[str, Coefficient]) -> Iterator[Row]:
    left_out = set(compress(free_names(record.spec), record.estimates.aliased))
    for name, (estimate, se) in found.items():
        if math.isnan(estimate):
            yield name, "", "", "left out: collinear" if name in left_out else "not determined"
        else:
            yield name, f"{estimate:.5g}", f"{se:.4g}", ""


def _variance_rows(record: FitRecord, edf: np.ndarray) -> Iterator[Row]:
    spec, estimates = record.spec, record.estimates
    limits = iter(estimates.limits.log_sigma)
    by_effect = zip(
        spec.effects, estimates.covariances, estimates.identified.covariances, edf, strict=True
    )
    for effect, matrices, identified, freedom in by_effect:
        counts = f"{effect.n_groups:,}", f"{freedom:.2f}"
        for group, matrix, known in zip(
            class_names(spec, effect), matrices, identified, strict=True
        ):
            sd = np.sqrt(matrix.diagonal())
            for j, name in enumerate(effect_names(spec, effect)):
                limit, joint = next(limits), effect.correlated and len(matrix) > 1
                remarks = []
                if joint and j and sd[: j + 1].all():
                    correlations = matrix[j, :j] / sd[j] / sd[:j]
                    remarks.append("corr " + " ".join(f"{r:.2f}" for r in correlations))
                if not known[j, : j + 1].all():
                    remarks.append("correlation " * bool(known[j, j]) + "not identified")
                elif limit < 0:
                    remarks.append("at its ceiling")
                elif limit:
                    remarks.append("singular" if joint else "no variance left")
                size = 0.0 if limit > 0 and not joint else sd[j]
                label = variance_name(effect, group, name)
                yield label, f"{size**2:.5g}", f"{size:.4g}", *counts, "; ".join(remarks)
                counts = "", ""
    if spec.family is not None:
        return
    sigma2 = float(estimates.sigma2)
    remark = "geometric mean of the rows" if spec.spreads else ""
    remark = remark if estimates.identified.sigma2 else "not identified"
    yield "Noise (sigma2)", f"{sigma2:.5g}", f"{sigma2**0.5:.4g}", "", "", remark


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
        yield (
            f"{type(record.criterion).__name__} tunes for the curve, and estimates the variances "
            "of random effects poorly, so intervals can be too narrow. For both, use "
            'criterion="reml".'
        )
    if spec.family is not None:
        yield f"Coefficients and variances are on the {spec.family.link} scale."
    yield from overdispersion_notes(record)
    yield from record.notes


def summarize(record: FitRecord) -> Summary:
    spec, design = record.spec, record.estimates.design
    with jax.enable_x64(True):
        by_piece, by_effect = (np.maximum(edf, 0.0) for edf in record.posterior.edf())
    owners = [*(piece.part for piece in design.pieces), *design.free_parts]
    shares = np.concatenate([by_piece, ~np.asarray(design.aliased)])
    edf = {t: float(shares[np.isin(owners, own)].sum()) for t, own in term_parts(spec).items()}
    for effect, freedom in zip(spec.effects, by_effect, strict=True):
        within = " + ".join(effect_names(spec, effect)[effect.intercept :])
        within = f"{effect.intercept:d} + {within}" if within else "1"
        groups = effect.name
        if effect.bend:
            within, groups = effect.bend.name, ":".join(effect.columns)
        edf[f"({within} | {groups})"] = float(freedom)
    found = coefficients(record)
    notes = [line for note in _notes(record) for line in textwrap.wrap(note, _WIDTH)]
    lines = [
        *(line for text in _head(record) for line in textwrap.wrap(text, _WIDTH, max_lines=3)),
        *_table(
            ("Smooth term", "edf", "lambda", ""),
            list(_smooth_rows(record, edf, by_piece)),
            "summary().edf and params",
        ),
        *_table(
            ("Coefficient", "estimate", "se", ""),
            list(_coefficient_rows(record, found)),
            "summary().coefficients",
        ),
        *_table(
            ("Variance", "estimate", "sd", *(("groups", "edf") if spec.effects else ("", "")), ""),
            list(_variance_rows(record, by_effect)),
            "variances and sigma2",
        ),
        *_table(("Noise model", "estimate", ""), list(noise_rows(record)), "noise.sd and params"),
        *_table(("Family", "estimate", ""), list(dispersion_rows(record)), "dispersion"),
        *(["", *notes] if notes else []),
    ]
    return Summary(found, edf, "\n".join(lines))
