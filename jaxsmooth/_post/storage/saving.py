"""Turn a fit into its document, in the oldest format that can hold it.

A fit that kept its rows saves them, and one from batches saves its cross products instead. Some
saved keys are not the words that the code uses:

    chain         the nested random effects
    roots         the covariance parameters
    moments       the cross products, whose "levels" are the diagonal blocks
    free_gram     X'X of the unpenalised columns, and free_log_det its log determinant
"""

import os

import numpy as np

from jaxsmooth._fit.status import Status
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._post.storage import archive, fields
from jaxsmooth._post.storage.fields import Fields, pack
from jaxsmooth._post.storage.steps import step_to_save
from jaxsmooth._solve.equations.estimates import Estimates


def _scalars(source: object, names: tuple[str, ...]) -> Fields:
    """The named attributes as Python numbers, which go into the JSON and not into arrays."""
    return {name: np.asarray(value).item() for name, value in pack(source, names).items()}


def _criterion(record: FitRecord) -> Fields:
    name = next(
        name for name, (kind, _) in fields.CRITERIA.items() if isinstance(record.criterion, kind)
    )
    _, settings = fields.CRITERIA[name]
    return {"name": name, "tuned": record.tuned, **_scalars(record.criterion, settings)}


def _input(record: FitRecord) -> Fields:
    """What became of the rows of the user's input."""
    counts = pack(record.tally, ("rows", "dropped", "weightless"))
    return counts | {"missing": fields.entries(record.tally.missing), "warnings": record.notes}


def _results(estimates: Estimates) -> Fields:
    results = _scalars(estimates, fields.RESULTS) | pack(estimates, ("effects", "covariances"))
    if estimates.noise is not None:
        results["noise_identified"] = bool(estimates.noise.identified)
    return results


def _basis(record: FitRecord) -> Fields:
    """The coefficients, and every choice of coordinates on which their meaning depends."""
    estimates = record.estimates
    design = estimates.design
    pilot = estimates.moments.pilot
    basis: Fields = {
        "transforms": [getattr(margin, "transform", None) for margin in design.bases],
        "mix": design.mix,
        "chain": design.nested,
        "parents": design.parents,
        "coefficients": estimates.coefficients,
        "roots": estimates.roots,
        "shift": pilot.shift,
        "free_gram": pilot.gram,
        **_scalars(pilot, ("y_norm", "log_weights")),
    }
    if estimates.noise is not None:
        basis["free_log_det"] = float(estimates.moments.unpenalized_log_det)
    step = step_to_save(record)
    if step is not None:
        basis["step"] = step
    if design.overlap is not None:
        basis["overlap"] = design.overlap
    return basis


def _cross_products(estimates: Estimates) -> Fields:
    cross_products = estimates.moments
    blocks = cross_products.as_dense(estimates.design).diagonal_blocks
    return {
        "gram": cross_products.gram,
        "xy": cross_products.xy,
        "yy": float(cross_products.yy),
        "levels": [dict(zip(fields.SUMS, block, strict=False)) for block in blocks],
    }


def _oldest_version(record: FitRecord, content: Fields) -> int:
    """The oldest format that has everything that this fit uses."""
    spec = record.spec
    if "step" in content["basis"] or "overlap" in content["basis"]:
        return 5
    has_fixed_df = any(margin.df is not None for margin in spec.margins)
    has_expression = any(number.steps for number in spec.numbers.values())
    if has_fixed_df or has_expression or not spec.intercept:
        return 4
    if spec.family is not None or content["criterion"]["name"] == "ml":
        return 3
    if (
        "cut_labels" in content["model"]
        or record.estimates.status >= Status.AT_BOUND
        or record.estimates.noise is not None
        or any(effect.bend for effect in spec.effects)
    ):
        return 2
    return 1


def write_record(record: FitRecord, path: str | os.PathLike[str]) -> None:
    estimates = record.estimates
    param_names = fields.param_names(record.spec)
    content: Fields = {
        "model": fields.pack_spec(record.spec),
        "criterion": _criterion(record),
        "input": _input(record),
        "params": pack(estimates.params, param_names),
        "limits": pack(estimates.limits, param_names),
        "results": _results(estimates),
        "basis": _basis(record),
        "rows": None,
        "moments": None,
    }
    if record.training is None:
        content["moments"] = _cross_products(estimates)
    else:
        content["rows"] = fields.pack_rows(record.training)
    archive.write(archive.as_path(path), content, _oldest_version(record, content))
