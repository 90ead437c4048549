"""From a saved document to a fit."""

import os
from dataclasses import replace

import jax
import numpy as np

from jaxsmooth._backend.arrays import positive_or
from jaxsmooth._backend.memory import least_bytes
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.building import least_columns
from jaxsmooth._frames.spec.noise import noise_model
from jaxsmooth._frames.spec.spec import Spec, Tally, Training
from jaxsmooth._model.design import Design
from jaxsmooth._model.nesting import make_design
from jaxsmooth._model.noise.covariance import Noise
from jaxsmooth._model.params import Params, checked, noise_values
from jaxsmooth._post.storage import agreement, archive, fields, schema
from jaxsmooth._post.storage.fields import Fields, unpack
from jaxsmooth._post.storage.members import check_room
from jaxsmooth._post.storage.steps import with_saved_step
from jaxsmooth._solve.criteria import Criterion
from jaxsmooth._solve.equations.estimates import NO_ROWS, Estimates, identified_at, noise_estimates
from jaxsmooth._solve.equations.row_values import row_values
from jaxsmooth._solve.identification.identified import all_identified
from jaxsmooth._solve.laplace.inner import make_inner
from jaxsmooth._solve.laplace.scores import check_criterion
from jaxsmooth._solve.laplace.solution import row_fit
from jaxsmooth._solve.products.cross_products import GroupSums, make_cross_products
from jaxsmooth._solve.products.pilot import Pilot
from jaxsmooth._solve.products.whitened import whitened_cross_products

_UNTUNED = 0.5  # the share of a fit's memory that it needs without its search


def _design(spec: Spec, params: Params, stored: Fields, noise: Noise | None) -> Design:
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
    own = [np.shape(getattr(basis, "transform", ())) for basis in design.bases]
    agreement.require(
        own == [np.shape(() if t is None else t) for t in stored["transforms"]], "bases"
    )
    bases = tuple(
        basis if transform is None else replace(basis, transform=transform)  # type: ignore[type-var]
        for basis, transform in zip(design.bases, stored["transforms"], strict=True)
    )
    design = replace(design, bases=bases, overlap=stored.get("overlap"))
    return replace(
        design, mix=stored["mix"], nested=tuple(stored["chain"]), parents=tuple(stored["parents"])
    )


def _estimates(
    document: Fields, spec: Spec, training: Training | None, criterion: Criterion
) -> Estimates:
    stored, results = document["basis"], document["results"]
    params, limits = (
        Params(**unpack(document[key], fields.param_names(spec))) for key in ("params", "limits")
    )
    noise = noise_rows = None
    if spec.noise is not None:
        noise, noise_rows = noise_model(spec, training.values if training else None)
        if noise_rows and noise_rows.series and np.any(params.correlation_length < 0):
            noise = with_saved_step(noise, np.asarray(noise_rows.series.gaps), stored.get("step"))
    design = _design(spec, params, stored, noise)
    coefficients, effects = stored["coefficients"], tuple(results["effects"])
    agreement.check_estimates(spec, design, document)
    check_room(_UNTUNED * design.bytes_needed(sparse=True))
    y_norm, n, log_weights = np.array([stored["y_norm"], results["n"], stored["log_weights"]])
    pilot = Pilot(stored["shift"], y_norm, n, log_weights, stored["free_gram"])
    eta = fitted = NO_ROWS
    rows = found = whitened = None
    unpenalized_log_det = None if noise is None else np.array(stored["free_log_det"], float)
    if training is None:
        own = document["moments"]
        diagonal_blocks = tuple(
            GroupSums(*(diagonal_block[name] for name in fields.SUMS))
            for diagonal_block in own["levels"]
        )
        cross_products = make_cross_products(
            design, own["gram"], own["xy"], np.array(own["yy"], float), diagonal_blocks, pilot
        )
        cross_products = cross_products.as_sparse(design)
        if unpenalized_log_det is not None:
            cross_products = replace(cross_products, unpenalized_log_det=unpenalized_log_det)
    elif design.family is not None:
        check_criterion(criterion, design.family)
        inner = make_inner(design, encoding.rows(spec, training.values), pilot)
        with np.errstate(all="ignore"):
            eta, fitted, *_, cross_products = row_fit(inner, stored["roots"], coefficients, effects)
    else:
        rows = encoding.rows(spec, training.values)._replace(noise=noise_rows)
        cross_products = whitened_cross_products(design, rows, pilot, unpenalized_log_det)
        eta, fitted = row_values(
            design, coefficients, effects, rows.inputs, rows.groups, len(rows.y)
        )
    if design.noise is not None:
        sigma2 = np.array(results["sigma2"], float)
        found = noise_estimates(design.noise, sigma2, rows)
        found = found._replace(identified=np.array(results["noise_identified"]))
        if rows is not None and noise_rows is not None:
            whitened = design.noise.whitened(rows.y - fitted, noise_rows, rows.weights)
            whitened = whitened * positive_or(sigma2) ** -0.5
    identified = all_identified(design)
    if document["criterion"]["tuned"]:
        identified = identified_at(design, cross_products, stored["roots"], criterion)
    return Estimates(
        **{name: np.array(results[name]) for name in fields.RESULTS},
        params=params,
        fitted=fitted,
        eta=eta,
        effects=effects,
        covariances=tuple(results["covariances"]),
        limits=limits,
        identified=identified,
        aliased=design.aliased,
        coefficients=coefficients,
        roots=stored["roots"],
        design=design,
        moments=cross_products,
        noise=found,
        whitened_residuals=whitened,
    )


def _record(document: Fields) -> FitRecord:
    schema.check_types(document)
    spec, given = fields.unpack_spec(document["model"]), document["input"]
    training = None if document["rows"] is None else fields.unpack_rows(document["rows"])
    missing = fields.mapping(given["missing"])
    tally = Tally(given["rows"], given["dropped"], given["weightless"], missing)
    agreement.check_model(spec, document["basis"])
    agreement.check_rows(spec, training, tally, document["results"]["n"])
    check_room(_UNTUNED * least_bytes(least_columns(spec)))
    kind, settings = fields.CRITERIA[document["criterion"]["name"]]
    criterion = kind(**unpack(document["criterion"], settings))
    with jax.enable_x64(True):
        estimates = _estimates(document, spec, training, criterion)
    return FitRecord(
        spec,
        estimates,
        criterion,
        document["criterion"]["tuned"],
        tally,
        training,
        tuple(given["warnings"]),
    )


def read_record(path: str | os.PathLike[str]) -> FitRecord:
    file = archive.as_path(path)
    document = archive.read(file)
    with archive.reading(file):
        return _record(document)
