"""From the arguments of `fit` to its model, and from that to the record of a fit.

`fit_many` and `Model.from_formula` take the first step too, with a stand-in for the response.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxsmooth._api.frames import diagnosis, options
from jaxsmooth._api.frames.alternation import alternation_notes
from jaxsmooth._api.frames.data_notes import category_notes, data_notes, weight_notes
from jaxsmooth._api.frames.engine_input import engine_input
from jaxsmooth._api.frames.noise_notes import refuse_lost_levels
from jaxsmooth._backend.checks import choice
from jaxsmooth._backend.host.devices import working_on
from jaxsmooth._backend.names import quoted
from jaxsmooth._backend.optimizers import GivenOptimizer
from jaxsmooth._backend.types import Frame
from jaxsmooth._fit.degrees import UnreachableError
from jaxsmooth._fit.fitting import fit_design
from jaxsmooth._frames.data.tables import raw_columns, read_table
from jaxsmooth._frames.formula.atoms import Smooth
from jaxsmooth._frames.formula.formula import Formula, parse
from jaxsmooth._frames.formula.noise import with_noise
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec.as_model import InUse, model_fields, on_every_row
from jaxsmooth._frames.spec.building import build_spec
from jaxsmooth._frames.spec.noise import build_noise, noise_model
from jaxsmooth._frames.spec.reading import columns_needed, weights_name
from jaxsmooth._frames.spec.response import checked_response
from jaxsmooth._frames.spec.sources import Batched, InMemory, is_batched
from jaxsmooth._frames.spec.spec import Spec
from jaxsmooth._model.params import Params


class Keywords(NamedTuple):
    """Those of `fit`, as they were given."""

    family: str = "gaussian"
    link: str | None = None
    trials: str | ArrayLike | None = None
    criterion: str | None = None
    alpha: float | None = None
    sigma2: float | None = None
    weights: str | ArrayLike | None = None
    noise: str | None = None
    params: Params | None = None
    optimizer: GivenOptimizer | None = None
    missing: str = "drop"
    progress: bool | None = None
    device: jax.Device | Sequence[jax.Device] | None = None


class FitRequest:
    """A formula and its keywords, checked. `batched` says that the data come in batches."""

    def __init__(self, formula: str, given: Keywords, batched: bool = False) -> None:
        noisy = given.noise is not None
        self.formula = with_noise(parse(formula), given.noise)
        self.family = options.read_family(given.family, given.link, given.trials, noisy, batched)
        options.check_formula(self.formula, self.family)
        self.criterion = options.read_criterion(
            given.criterion, given.alpha, given.sigma2, noisy, self.family
        )
        self.missing = choice(given.missing, "missing", ("drop", "raise"))
        options.check_progress(given.progress)
        self.optimizer = options.read_optimizer(given.optimizer, given.params)
        self.params = options.read_params(given.params)
        self.devices = options.read_devices(given.device)
        self.tuned = self.params is None
        self.given = given


def _source(request: FitRequest, data: Frame) -> InMemory | Batched:
    formula = request.formula
    weights = request.given.weights
    if not is_batched(data):
        return InMemory(formula, data, weights, request.missing, request.family)
    smooths = (atom for atom in formula.atoms() if isinstance(atom, Smooth))
    if request.tuned and any(smooth.tunes_theta for smooth in smooths):
        raise ValueError(
            "theta cannot be tuned on batches. Tune it on a sample, and give it in the "
            'formula: s(x, bs="exp", theta=0.1).'
        )
    return Batched(formula, data, weights, request.missing, request.given.progress)


@dataclass(frozen=True)
class Specified:
    """The model that a request means for some data, and their rows."""

    request: FitRequest
    spec: Spec
    source: InMemory | Batched

    @classmethod
    def of(cls, request: FitRequest, data: Frame) -> "Specified":
        formula = request.formula
        source = _source(request, data)
        weights = weights_name(request.given.weights)
        spec = build_spec(formula, source.catalog, weights, source.read_rows, source.family)
        if isinstance(source, InMemory) and spec.family is not None:
            source.values = checked_response(
                spec, source.values, source.positions, formula.failures
            )
        if formula.noise is not None:
            spec = replace(spec, noise=build_noise(formula.noise, source, request.tuned))
        if request.tuned:
            diagnosis.refuse_lone_rows(spec, source.catalog.n, request.criterion)
        return cls(request, spec, source)

    def notes(self) -> Iterator[str]:
        """The warnings about the data."""
        yield from data_notes(self.spec, self.source.catalog.tally)
        yield from category_notes(self.spec, self.source.catalog.categories)
        yield from weight_notes(self.spec, self.source.read_rows)

    def array_fields(self) -> dict[str, Any]:
        """The fields of its `Model`, with every row of the data."""
        source = self.source
        assert isinstance(source, InMemory)
        catalog = source.catalog
        values = on_every_row(source.training(self.spec), catalog.tally.rows)
        if self.spec.noise is not None:  # which refuses two rows of a series at one time
            noise_model(self.spec, source.values, source.positions)
        return model_fields(self.request.formula, catalog, self.spec, values, InUse(catalog.n))


def fit_record(formula: str, data: Frame, given: Keywords) -> FitRecord:
    request = FitRequest(formula, given, is_batched(data))
    model = Specified.of(request, data)
    spec = model.spec
    source = model.source
    criterion = request.criterion
    tuned = request.tuned
    with jax.enable_x64(True):
        design, rows = engine_input(spec, source, request.params, given.progress)
        try:
            with working_on(request.devices):
                estimates = fit_design(
                    design,
                    rows,
                    criterion,
                    request.params,
                    request.optimizer,
                    progress=given.progress,
                )
        except UnreachableError as error:
            raise ValueError(f"In {spec.margins[error.basis].name}, {error}") from None
        diagnosis.raise_on_failure(spec, estimates)
        refuse_lost_levels(spec, estimates, criterion, source)
        notes = [
            *model.notes(),
            *diagnosis.fit_notes(spec, estimates, criterion, tuned, source.read_rows),
            *diagnosis.model_notes(spec, estimates, criterion, tuned, source.read_rows),
        ]
        if tuned:
            notes.extend(alternation_notes(spec, design, rows, criterion, estimates))
    tally = source.catalog.tally
    return FitRecord(spec, estimates, criterion, tuned, tally, source.training(spec), tuple(notes))


def lacks_response(formula: object) -> bool:
    return isinstance(formula, str) and formula.lstrip().startswith("~")


def with_response(formula: str, name: str, taken: Sequence[str]) -> tuple[str, str]:
    """A formula that has no response, with one of this name; and the name, unless it is `taken`."""
    name = name.replace("`", "'")  # which a formula cannot quote
    while name in taken:
        name += "_"
    return f"{quoted(name)} {formula.lstrip()}", name


def require_frame(data: Frame, caller: str) -> None:
    if is_batched(data):
        raise ValueError(f"{caller} needs the rows in memory. Read its columns into one frame.")


def _predictors(formula: Formula, data: Frame, given: Keywords) -> tuple[dict[str, Any], int]:
    """The columns of the data that a model reads but for its response, and the number of rows."""
    needed = columns_needed(formula, given.weights, given.trials)
    names = [name for name in needed if name != formula.response.column]
    _, count = read_table(data, names)
    return raw_columns(data, names, formula.optional_columns()), count


def specified_without_response(
    formula: str, data: Frame, given: Keywords
) -> tuple[Specified, dict[str, Any]]:
    """The model, with a constant in the place of its response; and the columns that it reads."""
    stand_in = "response"
    while any(stand_in in text for text in (formula, *given) if isinstance(text, str)):
        stand_in += "_"
    request = FitRequest(with_response(formula, stand_in, ())[0], given)
    columns, count = _predictors(request.formula, data, given)
    # No successes are possible in any number of trials, and a positive response cannot be zero.
    is_count = request.family is not None and request.family.family.discrete
    y = np.full(count, 0.0 if is_count else 1.0)
    return Specified.of(request, columns | {stand_in: y}), columns
