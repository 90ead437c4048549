"""The rows of the summary's tables of smooths and variances."""

import math
from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from jaxsmooth._backend.ties import distinct_values
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec.encoding import effect_names
from jaxsmooth._frames.spec.spec import MarginSpec, Values
from jaxsmooth._model.bases.periodic import phase
from jaxsmooth._model.design import Piece
from jaxsmooth._post.inference.names import (
    class_names,
    piece_names,
    term_parts,
    variance_name,
)

_CROWDED = 0.85  # the share of its columns beyond which a smooth is held back by its knots
Row = Sequence[str]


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


def smooth_rows(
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


def variance_rows(record: FitRecord, edf: np.ndarray) -> Iterator[Row]:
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
    remark = "geometric mean of the rows" if spec.variance_terms else ""
    remark = remark if estimates.identified.sigma2 else "not identified"
    yield "Noise (sigma2)", f"{sigma2:.5g}", f"{sigma2**0.5:.4g}", "", "", remark
