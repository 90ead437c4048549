"""From a fit to the document of format 1."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsmooth._engine.moments import Moments
from jaxsmooth._storage import archive, records
from jaxsmooth._storage.records import Record, pack

if TYPE_CHECKING:
    from jaxsmooth._frame.result import Fit


def _scalars(source: Any, names: tuple[str, ...]) -> Record:
    return {name: np.asarray(value).item() for name, value in pack(source, names).items()}


def _moments(moments: Moments) -> Record:
    levels = [pack(level, records.SUMS) for level in moments.levels]
    return {"gram": moments.gram, "xy": moments.xy, "yy": float(moments.yy), "levels": levels}


def save(fit: "Fit", path: Any) -> None:
    solution, design, tally = fit._solution, fit._solution.design, fit._tally
    kinds = records.CRITERIA.items()
    name, settings = next((k, own) for k, (kind, own) in kinds if isinstance(fit._criterion, kind))
    pilot = solution.moments.pilot
    content = {
        "model": records.pack_spec(fit._spec),
        "criterion": {"name": name, "tuned": fit._tuned, **_scalars(fit._criterion, settings)},
        "input": pack(tally, ("rows", "dropped", "weightless"))
        | {"missing": records.entries(tally.missing), "warnings": fit._notes},
        "params": pack(solution.params, records.PARAMS),
        "limits": pack(solution.limits, records.PARAMS),
        "results": _scalars(solution, records.RESULTS) | pack(solution, ("effects", "covariances")),
        "basis": {
            "transforms": [getattr(basis, "transform", None) for basis in design.bases],
            **pack(design, ("mix", "chain", "parents")),
            **pack(solution, ("coefficients", "roots")),
            "shift": pilot.shift,
            "free_gram": pilot.gram,
            **_scalars(pilot, ("y_norm", "log_weights")),
        },
        "rows": None if fit._training is None else records.pack_rows(fit._training),
        "moments": _moments(solution.moments) if fit._training is None else None,
    }
    archive.write(archive.as_path(path), content)
