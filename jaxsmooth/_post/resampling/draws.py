"""Simulates new responses from a fit: its population curve, new random effects and new noise.

That is the model `y = eta(x) + Z b + noise` at the estimates. With a family, y is drawn from it at
the linear predictor `eta(x) + Z b`.
"""

from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple

import numpy as np

from jaxsmooth._backend.linalg import diagonal_of, transpose
from jaxsmooth._backend.memory import check_bytes
from jaxsmooth._backend.types import Array, Frame
from jaxsmooth._frames.data.tables import AbsentColumnError
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.newdata import new_members, read_new
from jaxsmooth._frames.spec.noise import new_noise_rows
from jaxsmooth._frames.spec.response import TRIALS
from jaxsmooth._frames.spec.spec import Spec, Values
from jaxsmooth._model.design import Rows
from jaxsmooth._model.effects.grouping import Membership
from jaxsmooth._model.families.family import Family
from jaxsmooth._model.families.links import mean_at
from jaxsmooth._model.families.support import whole_counts
from jaxsmooth._model.params import factors
from jaxsmooth._post.inference.fitted import rows_without_trials, trials_variable, weights_or_ones
from jaxsmooth._post.inference.names import Names, chosen_effects
from jaxsmooth._post.inference.prediction import warn_of_absent_weights
from jaxsmooth._solve.equations.estimates import Estimates, fitted_dispersion, values_at
from jaxsmooth._solve.identification.estimable import undetermined
from jaxsmooth._solve.laplace.inner import outcomes_of

_CELLS = 500_000  # most responses times rows in one block


def _square_root(estimates: Estimates, index: int) -> Annotated[Array, "classes width width"]:
    """A square root of an effect's covariance, on its centred covariates.

    The Cholesky factor keeps digits that the uncentred covariance has lost. But it stops at the
    bound of a variance, and then the square root comes from the covariance's eigenvectors.
    """
    grouping = estimates.design.groupings[index]
    covariance = estimates.covariances[index]
    cholesky = factors(estimates.design, estimates.roots)[index] * estimates.sigma2**0.5
    uncentered = grouping.uncentering() @ cholesky
    if np.allclose((uncentered**2).sum(2), diagonal_of(covariance), rtol=1e-8, atol=0):
        return cholesky
    centering = 2 * np.eye(grouping.width) - grouping.uncentering()
    values, vectors = np.linalg.eigh(centering @ covariance @ transpose(centering))
    return vectors * np.maximum(values, 0.0)[:, None] ** 0.5


def _check_weights(family: Family | None, weights: Array | None) -> None:
    if family is None or family.precision_weights or weights is None:
        return
    if (weights != 1).any():
        remedy = "Repeat the rows"
        if family.instead_of_weights:
            remedy += f", or {family.instead_of_weights}"
        raise ValueError(
            f'With family="{family.name}" a weight counts as so many repeats of its row, so a '
            f"weighted row has no one response to simulate. {remedy}."
        )


class Subjects(NamedTuple):
    """The rows to draw responses for, and where they lie among the `total` of the user's data."""

    values: Values
    rows: Rows
    positions: np.ndarray | None
    total: int
    without_trials: np.ndarray  # the positions of other rows, which can have no successes


def fitted_subjects(record: FitRecord) -> Subjects:
    if record.training is None:
        raise ValueError(
            "A fit from batches keeps no rows, so it has none to simulate. Fit one frame, or give "
            "simulate other rows as data=."
        )
    kept = record.training
    rows = record.engine_rows()
    return Subjects(kept.values, rows, kept.rows, record.tally.rows, rows_without_trials(record))


def _read_subjects(spec: Spec, data: Frame) -> tuple[Values, np.ndarray, int]:
    """The complete rows that have weight, their positions, and the number of all rows."""
    trials = trials_variable(spec)
    if trials is not None and spec.numbers[trials].column == TRIALS:
        raise ValueError(
            "The fit's trials were given as an array, so other rows have none. Fit with trials= as "
            "the name of a column."
        )
    try:
        values, positions, count = read_new(spec, data, spec.effects, noisy=True, to_draw=True)
    except AbsentColumnError as error:
        if error.column == spec.numbers[spec.response].column and trials is not None:
            raise ValueError(
                f"{error} The trials are the sum of cbind's two, split in any way."
            ) from None
        raise
    if not values.n:
        raise ValueError("data has no complete row to simulate.")
    warn_of_absent_weights(spec, values, "simulated response")
    has_weight = weights_or_ones(values) > 0
    positions = np.arange(count) if positions is None else positions
    return values.take(has_weight), positions[has_weight], count


def new_subjects(record: FitRecord, data: Frame) -> Subjects:
    spec = record.spec
    design = record.estimates.design
    values, positions, count = _read_subjects(spec, data)
    y = encoding.engine_response(spec, values, np.zeros(values.n))
    if design.family is not None and design.family.has_trials:
        y = whole_counts(y)
        if not np.all(design.family.accepts(y)):
            raise ValueError(f"The trials in {trials_variable(spec)} must be counts.")
    inputs = encoding.inputs(spec, values)
    columns = design.columns(inputs, n=values.n)
    inestimable = undetermined(design, record.estimates.moments.pilot, columns)
    if inestimable.any():
        raise ValueError(
            f"The fit does not determine the mean of row {positions[inestimable.argmax()]:,} "
            "(counting from 0). Its data lacked that combination of levels or of collinear columns."
        )
    groups = tuple(new_members(spec, effect, values) for effect in spec.effects)
    rows = Rows(inputs, groups, y, values.weights, new_noise_rows(spec, values, positions))
    return Subjects(values, rows, positions, count, np.zeros(0, int))


class _Drawn(NamedTuple):
    """An effect whose groups are drawn anew. Any new groups come after those of the fit."""

    roots: Annotated[Array, "groups width width"]  # zero for one that stays at its estimate
    codes: Annotated[Array, "rows"]
    columns: Annotated[Array, "rows width"]
    stream: np.random.Generator


def _drawn(
    estimates: Estimates, index: int, members: Membership, is_kept: bool, stream: Any
) -> _Drawn:
    grouping = estimates.design.groupings[index]
    is_new = members.codes < 0
    codes = np.where(is_new, grouping.n_groups - 1 - members.codes, members.codes)
    classes = np.zeros(max(grouping.n_groups, codes.max() + 1), int)
    if grouping.classes is not None:
        classes[: grouping.n_groups] = grouping.classes
    if members.classes is not None:
        classes[codes] = members.classes
    roots = np.asarray(_square_root(estimates, index))[classes]
    if is_kept:
        roots[: grouping.n_groups] = 0.0
    return _Drawn(roots, codes, grouping.band(members).values, stream)


class Simulator:
    """Responses for some rows.

    Each effect, and the noise, has a separate random stream, so the size of a block changes no
    draw.
    """

    def __init__(
        self, record: FitRecord, subjects: Subjects, seed: int, random: bool | Names
    ) -> None:
        spec = record.spec
        self._estimates = estimates = record.estimates
        self._rows = rows = subjects.rows
        _check_weights(estimates.design.family, rows.weights)
        chosen = chosen_effects(spec, random)
        is_kept = [effect in chosen for effect in spec.effects]
        groups = [
            members if kept else None for kept, members in zip(is_kept, rows.groups, strict=True)
        ]
        mean = values_at(estimates, rows.inputs, groups, len(rows.y))
        self._mean = mean + encoding.offset(spec, subjects.values)
        # Spawned streams do not repeat the draws of data that were made with the same seed.
        self._noise, *streams = np.random.default_rng(seed).spawn(1 + len(groups))
        self._effects = [
            _drawn(estimates, i, members, is_kept[i], streams[i])
            for i, members in enumerate(rows.groups)
            if not is_kept[i] or (members.codes < 0).any()
        ]

    def _with_effects(self, count: int) -> np.ndarray:
        """So many draws of the linear predictor."""
        eta = np.tile(self._mean, (count, 1))
        for roots, codes, columns, stream in self._effects:
            normal = stream.standard_normal((count, *roots.shape[:2]))
            for j, column in enumerate(columns.T):
                eta += (roots[:, j] * normal).sum(2)[:, codes] * column
        return eta

    def _draw(self, count: int) -> np.ndarray:
        estimates = self._estimates
        rows = self._rows
        eta = self._with_effects(count)
        family = estimates.design.family
        if family is not None:
            means = mean_at(family.link, eta.ravel()).reshape(eta.shape)
            outcomes = outcomes_of(rows)
            dispersion = float(fitted_dispersion(estimates))
            draws = [family.draw(mean, outcomes, dispersion, self._noise) for mean in means]
            return np.array(draws, float)
        noise = estimates.design.noise
        white = self._noise.standard_normal(eta.shape) * estimates.sigma2**0.5
        if noise is not None and rows.noise is not None:
            return eta + noise.colored(white, rows.noise, rows.weights)
        if rows.weights is None:
            return eta + white
        return eta + white * rows.weights**-0.5

    def blocks(self, n: int, most: int = _CELLS) -> Iterator[Annotated[np.ndarray, "_ rows"]]:
        """The next n responses, in blocks of no more than `most`."""
        step = max(min(_CELLS // len(self._mean), most), 1)
        return (self._draw(min(step, n - first)) for first in range(0, n, step))


def simulated(
    record: FitRecord, subjects: Subjects, n: int, seed: int, random: bool | Names
) -> np.ndarray:
    """One response in each row, with NaN for the data's rows that are not in use."""
    simulator = Simulator(record, subjects, seed, random)
    in_use = slice(None) if subjects.positions is None else subjects.positions
    check_bytes(8.0 * n * subjects.total, "Draw fewer at a time.", "The simulation")
    responses = np.full((n, subjects.total), np.nan)
    responses[:, subjects.without_trials] = 0.0
    done = 0
    for block in simulator.blocks(n):
        responses[done : done + len(block), in_use] = block
        done += len(block)
    return responses
