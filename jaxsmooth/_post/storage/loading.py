"""Turn a saved document back into a fit.

Nothing is tuned or solved again. The design is rebuilt from the spec, and the estimates are read.
The cross products and the fitted values are recomputed from the rows, if the fit kept them.
`saving.py` says what the saved keys mean.
"""

import os
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxsmooth._backend.arrays import positive_or
from jaxsmooth._backend.memory import least_bytes
from jaxsmooth._backend.types import Array
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.building import least_columns
from jaxsmooth._frames.spec.noise import noise_model
from jaxsmooth._frames.spec.spec import Spec, Tally, Training
from jaxsmooth._model.design import Design, Rows
from jaxsmooth._model.nesting import make_design
from jaxsmooth._model.noise.covariance import Noise
from jaxsmooth._model.params import Params, checked, noise_values
from jaxsmooth._post.storage import agreement, archive, fields, schema
from jaxsmooth._post.storage.fields import Fields, unpack
from jaxsmooth._post.storage.members import check_memory
from jaxsmooth._post.storage.steps import with_saved_step
from jaxsmooth._solve.criteria import Criterion
from jaxsmooth._solve.equations.estimates import NO_ROWS, Estimates, identified_at, noise_estimates
from jaxsmooth._solve.equations.row_values import row_values
from jaxsmooth._solve.identification.identified import all_identified
from jaxsmooth._solve.laplace.inner import make_inner
from jaxsmooth._solve.laplace.scores import check_criterion
from jaxsmooth._solve.laplace.solution import row_fit
from jaxsmooth._solve.products.cross_products import CrossProducts, GroupSums, make_cross_products
from jaxsmooth._solve.products.pilot import Pilot
from jaxsmooth._solve.products.whitened import whitened_cross_products

_MEMORY_SHARE = 0.5  # the share of a fit's memory that it needs without its search


def _design(spec: Spec, params: Params, basis: Fields, noise: Noise | None) -> Design:
    """The design in the very coordinates that were saved: another machine might choose others."""
    design = make_design(
        [encoding.basis(spec, margin) for margin in spec.margins],
        [part.margins for part in spec.parts],
        [encoding.grouping(spec, effect) for effect in spec.effects],
        constant=spec.intercept,
        noise=noise,
    )
    design = encoding.completed(spec, design)
    design = design.at(checked(design, params).theta, noise_values(params))
    agreement.require(design.noise is None or design.noise.valid, "noise parameters")
    transforms = basis["transforms"]
    shapes = [np.shape(getattr(margin, "transform", ())) for margin in design.bases]
    saved_shapes = [np.shape(() if transform is None else transform) for transform in transforms]
    agreement.require(shapes == saved_shapes, "bases")
    bases = list(design.bases)
    for i, transform in enumerate(transforms):
        if transform is not None:
            bases[i] = replace(bases[i], transform=transform)  # type: ignore[type-var]
    design = replace(design, bases=tuple(bases), overlap=basis.get("overlap"))
    return replace(
        design, mix=basis["mix"], nested=tuple(basis["chain"]), parents=tuple(basis["parents"])
    )


def _pilot(document: Fields) -> Pilot:
    basis = document["basis"]
    y_norm, n, log_weights = np.array(
        [basis["y_norm"], document["results"]["n"], basis["log_weights"]]
    )
    return Pilot(basis["shift"], y_norm, n, log_weights, basis["free_gram"])


def _unpenalized_log_det(document: Fields, design: Design) -> np.ndarray | None:
    """It is saved only with a noise model, whose whitened cross products no longer give it."""
    if design.noise is None:
        return None
    return np.array(document["basis"]["free_log_det"], float)


class _Rebuilt(NamedTuple):
    """The parts of `Estimates` that follow from the rows, or stand in for them."""

    cross_products: CrossProducts
    eta: Array = NO_ROWS
    fitted: Array = NO_ROWS
    whitened_residuals: Array | None = None


def _from_cross_products(document: Fields, design: Design) -> _Rebuilt:
    """For a fit from batches, which has no rows."""
    saved = document["moments"]
    blocks = tuple(GroupSums(*(block[name] for name in fields.SUMS)) for block in saved["levels"])
    yy = np.array(saved["yy"], float)
    dense = make_cross_products(design, saved["gram"], saved["xy"], yy, blocks, _pilot(document))
    cross_products = dense.as_sparse(design)
    log_det = _unpenalized_log_det(document, design)
    if log_det is not None:
        cross_products = replace(cross_products, unpenalized_log_det=log_det)
    return _Rebuilt(cross_products)


def _from_family_rows(document: Fields, design: Design, rows: Rows) -> _Rebuilt:
    """With a family, the cross products are those of the working model at the saved mode."""
    basis = document["basis"]
    effects = tuple(document["results"]["effects"])
    inner = make_inner(design, rows, _pilot(document))
    with np.errstate(all="ignore"):
        eta, fitted, *_, products = row_fit(inner, basis["roots"], basis["coefficients"], effects)
    return _Rebuilt(products, eta, fitted)


def _from_gaussian_rows(document: Fields, design: Design, rows: Rows) -> _Rebuilt:
    coefficients = document["basis"]["coefficients"]
    effects = tuple(document["results"]["effects"])
    log_det = _unpenalized_log_det(document, design)
    cross_products = whitened_cross_products(design, rows, _pilot(document), log_det)
    eta, fitted = row_values(design, coefficients, effects, rows.inputs, rows.groups, len(rows.y))
    if design.noise is None or rows.noise is None:
        return _Rebuilt(cross_products, eta, fitted)
    sigma2 = np.array(document["results"]["sigma2"], float)
    whitened = design.noise.whitened(rows.y - fitted, rows.noise, rows.weights)
    return _Rebuilt(cross_products, eta, fitted, whitened * positive_or(sigma2) ** -0.5)


def _estimates(
    document: Fields, spec: Spec, training: Training | None, criterion: Criterion
) -> Estimates:
    basis = document["basis"]
    results = document["results"]
    params = Params(**unpack(document["params"], fields.param_names(spec)))
    limits = Params(**unpack(document["limits"], fields.param_names(spec)))
    noise = noise_rows = None
    if spec.noise is not None:
        noise, noise_rows = noise_model(spec, training.values if training else None)
        has_negative_phi = np.any(params.correlation_length < 0)
        if noise_rows and noise_rows.series and has_negative_phi:
            noise = with_saved_step(noise, np.asarray(noise_rows.series.gaps), basis.get("step"))
    design = _design(spec, params, basis, noise)
    agreement.check_estimates(spec, design, document)
    check_memory(_MEMORY_SHARE * design.bytes_needed(sparse=True))

    rows = None
    if training is not None:
        rows = encoding.rows(spec, training.values)._replace(noise=noise_rows)
    if rows is None:
        rebuilt = _from_cross_products(document, design)
    elif design.family is None:
        rebuilt = _from_gaussian_rows(document, design, rows)
    else:
        check_criterion(criterion, design.family)
        rebuilt = _from_family_rows(document, design, rows)

    fitted_noise = None
    if design.noise is not None:
        fitted_noise = noise_estimates(design.noise, np.array(results["sigma2"], float), rows)
        fitted_noise = fitted_noise._replace(identified=np.array(results["noise_identified"]))
    if document["criterion"]["tuned"]:
        identified = identified_at(design, rebuilt.cross_products, basis["roots"], criterion)
    else:
        identified = all_identified(design)
    return Estimates(
        **{name: np.array(results[name]) for name in fields.RESULTS},
        params=params,
        fitted=rebuilt.fitted,
        eta=rebuilt.eta,
        effects=tuple(results["effects"]),
        covariances=tuple(results["covariances"]),
        limits=limits,
        identified=identified,
        aliased=design.aliased,
        coefficients=basis["coefficients"],
        roots=basis["roots"],
        design=design,
        moments=rebuilt.cross_products,
        noise=fitted_noise,
        whitened_residuals=rebuilt.whitened_residuals,
    )


def _record(document: Fields) -> FitRecord:
    schema.check_types(document)
    spec = fields.unpack_spec(document["model"])
    training = None if document["rows"] is None else fields.unpack_rows(document["rows"])
    given = document["input"]
    missing = fields.mapping(given["missing"])
    tally = Tally(given["rows"], given["dropped"], given["weightless"], missing)
    agreement.check_model(spec, document["basis"])
    agreement.check_rows(spec, training, tally, document["results"]["n"])
    check_memory(_MEMORY_SHARE * least_bytes(least_columns(spec)))
    kind, settings = fields.CRITERIA[document["criterion"]["name"]]
    criterion = kind(**unpack(document["criterion"], settings))
    with jax.enable_x64(True):
        estimates = _estimates(document, spec, training, criterion)
    tuned = document["criterion"]["tuned"]
    return FitRecord(spec, estimates, criterion, tuned, tally, training, tuple(given["warnings"]))


def read_record(path: str | os.PathLike[str]) -> FitRecord:
    file = archive.as_path(path)
    document = archive.read(file)
    with archive.reading(file):
        return _record(document)
