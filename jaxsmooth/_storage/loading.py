"""From the document of format 1 to a fit."""

import os
from collections.abc import Iterable
from dataclasses import replace

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxsmooth._equations.estimates import NO_ROWS, Estimates
from jaxsmooth._equations.params import Params, checked
from jaxsmooth._equations.row_values import row_values
from jaxsmooth._moments.collect import collect
from jaxsmooth._moments.design import Design
from jaxsmooth._moments.moments import GroupSums, make_moments
from jaxsmooth._moments.nesting import make_design
from jaxsmooth._moments.pilot import Pilot
from jaxsmooth._record import FitRecord
from jaxsmooth._spec import encoding
from jaxsmooth._spec.spec import Spec, Tally, Training
from jaxsmooth._storage import archive, fields
from jaxsmooth._storage.fields import Fields, unpack


def _check_shapes(arrays: Iterable[ArrayLike], shapes: list[tuple[int, ...]], what: str) -> None:
    if [np.shape(array) for array in arrays] != shapes:
        raise ValueError(f"its {what} do not match its model")


def _design(spec: Spec, params: Params, stored: Fields) -> Design:
    """The design in the very coordinates that were saved: another machine might choose others."""
    design = make_design(
        [encoding.basis(spec, margin) for margin in spec.margins],
        [part.margins for part in spec.parts],
        [encoding.grouping(spec, effect) for effect in spec.effects],
    )
    design = design.at(checked(design, params).theta)
    own = [np.shape(getattr(basis, "transform", None)) for basis in design.bases]  # type: ignore[arg-type]
    _check_shapes(stored["transforms"], own, "bases")
    bases = tuple(
        basis if transform is None else replace(basis, transform=transform)  # type: ignore[type-var]
        for basis, transform in zip(design.bases, stored["transforms"], strict=True)
    )
    return replace(design, bases=bases, **unpack(stored, ("mix", "chain", "parents")))


def _estimates(document: Fields, spec: Spec, training: Training | None) -> Estimates:
    stored, results = document["basis"], document["results"]
    params = Params(**unpack(document["params"], fields.PARAMS))
    design = _design(spec, params, stored)
    coefficients, effects = stored["coefficients"], tuple(results["effects"])
    shapes: list[tuple[int, ...]] = [
        (design.n_penalized + len(design.free_parts),),
        (design.n_params,),
    ]
    shapes += [(grouping.n_groups, grouping.width) for grouping in design.groupings]
    _check_shapes([coefficients, stored["roots"], *effects], shapes, "estimates")
    y_norm, n, log_weights = np.array([stored["y_norm"], results["n"], stored["log_weights"]])
    pilot = Pilot(stored["shift"], y_norm, n, log_weights, stored["free_gram"])
    eta = fitted = NO_ROWS
    if training is None:
        own = document["moments"]
        tiers = tuple(GroupSums(**unpack(tier, fields.SUMS)) for tier in own["levels"])
        moments = make_moments(
            design, own["gram"], own["xy"], np.array(own["yy"], float), tiers, pilot
        )
        _check_shapes([moments.gram], [(design.n_dense,) * 2], "moments")
        moments = moments.with_links(design)
    else:
        for name, codes in training.values.codes.items():
            if codes.min() < 0 or codes.max() >= len(spec.levels[name]):
                raise ValueError(f"its codes of {name!r} do not match their levels")
        rows = encoding.rows(spec, training.values)
        moments = collect(design, rows, pilot)
        eta, fitted = row_values(
            design, coefficients, effects, rows.inputs, rows.groups, len(rows.y)
        )
    return Estimates(
        **{name: np.array(results[name]) for name in fields.RESULTS},
        params=params,
        fitted=fitted,
        eta=eta,
        effects=effects,
        covariances=tuple(results["covariances"]),
        limits=Params(**unpack(document["limits"], fields.PARAMS)),
        coefficients=coefficients,
        roots=stored["roots"],
        design=design,
        moments=moments,
    )


def _record(document: Fields) -> FitRecord:
    spec, given = fields.unpack_spec(document["model"]), document["input"]
    training = None if document["rows"] is None else fields.unpack_rows(document["rows"])
    kind, settings = fields.CRITERIA[document["criterion"]["name"]]
    with jax.enable_x64(True):
        estimates = _estimates(document, spec, training)
    return FitRecord(
        spec,
        estimates,
        kind(**unpack(document["criterion"], settings)),
        document["criterion"]["tuned"],
        Tally(
            given["rows"], given["dropped"], given["weightless"], fields.mapping(given["missing"])
        ),
        training,
        tuple(given["warnings"]),
    )


def read_record(path: str | os.PathLike[str]) -> FitRecord:
    file = archive.as_path(path)
    document = archive.read(file)
    try:
        return _record(document)
    except KeyError as error:
        raise archive.damaged(file, f"it lacks {error}") from None
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        raise archive.damaged(file, error) from None
