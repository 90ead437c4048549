"""From a fit to its document, in the oldest format that can hold it."""

import os

import numpy as np

from jaxsmooth._fit.status import Status
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._model.design import Design
from jaxsmooth._post.storage import archive, fields
from jaxsmooth._post.storage.fields import Fields, pack
from jaxsmooth._post.storage.steps import step_to_save
from jaxsmooth._solve.products.cross_products import CrossProducts


def _scalars(source: object, names: tuple[str, ...]) -> Fields:
    return {name: np.asarray(value).item() for name, value in pack(source, names).items()}


def _moments(design: Design, cross_products: CrossProducts) -> Fields:
    diagonal_blocks = [
        dict(zip(fields.SUMS, diagonal_block, strict=False))
        for diagonal_block in cross_products.as_dense(design).diagonal_blocks
    ]
    return {
        "gram": cross_products.gram,
        "xy": cross_products.xy,
        "yy": float(cross_products.yy),
        "levels": diagonal_blocks,
    }


def write_record(record: FitRecord, path: str | os.PathLike[str]) -> None:
    estimates, design, tally = record.estimates, record.estimates.design, record.tally
    kinds = fields.CRITERIA.items()
    name, settings = next(
        (k, own) for k, (kind, own) in kinds if isinstance(record.criterion, kind)
    )
    pilot = estimates.moments.pilot
    content: Fields = {
        "model": fields.pack_spec(record.spec),
        "criterion": {"name": name, "tuned": record.tuned, **_scalars(record.criterion, settings)},
        "input": pack(tally, ("rows", "dropped", "weightless"))
        | {"missing": fields.entries(tally.missing), "warnings": record.notes},
        "params": pack(estimates.params, fields.param_names(record.spec)),
        "limits": pack(estimates.limits, fields.param_names(record.spec)),
        "results": _scalars(estimates, fields.RESULTS)
        | pack(estimates, ("effects", "covariances")),
        "basis": {
            "transforms": [getattr(basis, "transform", None) for basis in design.bases],
            **pack(design, ("mix",)),
            "chain": design.nested,
            "parents": design.parents,
            **pack(estimates, ("coefficients", "roots")),
            "shift": pilot.shift,
            "free_gram": pilot.gram,
            **_scalars(pilot, ("y_norm", "log_weights")),
        },
        "rows": None if record.training is None else fields.pack_rows(record.training),
        "moments": _moments(design, estimates.moments) if record.training is None else None,
    }
    if estimates.noise is not None:
        content["results"]["noise_identified"] = bool(estimates.noise.identified)
        content["basis"]["free_log_det"] = float(estimates.moments.unpenalized_log_det)
    if (step := step_to_save(record)) is not None:
        content["basis"]["step"] = step
    if design.overlap is not None:
        content["basis"]["overlap"] = design.overlap
    archive.write(archive.as_path(path), content, _version(record, content))


def _version(record: FitRecord, content: Fields) -> int:
    spec, estimates = record.spec, record.estimates
    if "step" in content["basis"] or "overlap" in content["basis"]:
        return 5
    fixed = any(margin.df is not None for margin in spec.margins)
    if fixed or not spec.intercept or any(number.steps for number in spec.numbers.values()):
        return 4
    if spec.family is not None or content["criterion"]["name"] == "ml":
        return 3
    newer = (
        "cut_labels" in content["model"]
        or estimates.status >= Status.AT_BOUND
        or estimates.noise is not None
        or any(effect.bend for effect in spec.effects)
    )
    return 2 if newer else 1
