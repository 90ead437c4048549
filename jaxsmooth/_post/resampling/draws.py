"""Simulates new responses from a fit: its population curve, new random effects and new noise.

That is the model `y = eta(x) + Z b + noise` at the estimates. With a family, y is drawn from it at
the linear predictor `eta(x) + Z b`.
"""

from collections.abc import Iterator
from typing import Annotated

import numpy as np

from jaxsmooth._backend.linalg import diagonal_of, transpose
from jaxsmooth._backend.memory import check_bytes
from jaxsmooth._backend.types import Array
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec import encoding
from jaxsmooth._model.families.links import mean_at
from jaxsmooth._model.params import factors
from jaxsmooth._post.inference.fitted import rows_without_trials
from jaxsmooth._post.inference.names import Names, chosen_effects
from jaxsmooth._solve.equations.estimates import Estimates, fitted_dispersion, values_at
from jaxsmooth._solve.equations.system import by_group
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


def _check_rows(record: FitRecord) -> None:
    if record.training is None:
        raise ValueError(
            "A fit from batches keeps no rows, so it has none to simulate. Fit one frame."
        )
    family = record.estimates.design.family
    weights = record.training.values.weights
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


class Simulator:
    """Responses for the rows in use.

    Each effect, and the noise, has a separate random stream, so the size of a block changes no
    draw.
    """

    def __init__(self, record: FitRecord, seed: int, random: bool | Names) -> None:
        _check_rows(record)
        spec = record.spec
        self._estimates = record.estimates
        self._rows = record.engine_rows()
        kept = chosen_effects(spec, random)
        values = record.kept_rows().values
        pairs = zip(spec.effects, self._rows.groups, strict=True)
        groups = [members if effect in kept else None for effect, members in pairs]
        mean = values_at(self._estimates, self._rows.inputs, groups, values.n)
        self._mean = mean + encoding.offset(spec, values)
        # Spawned streams do not repeat the draws of data that were made with the same seed.
        self._noise, *streams = np.random.default_rng(seed).spawn(1 + len(groups))
        self._effects = {i: stream for i, stream in enumerate(streams) if groups[i] is None}

    def _with_effects(self, count: int) -> np.ndarray:
        """So many draws of the linear predictor."""
        design = self._estimates.design
        eta = np.tile(self._mean, (count, 1))
        for i, rng in self._effects.items():
            grouping = design.groupings[i]
            members = self._rows.groups[i]
            factor = by_group(design, i, _square_root(self._estimates, i))
            normal = rng.standard_normal((count, grouping.n_groups, grouping.width))
            for j, column in enumerate(grouping.band(members).values.T):
                eta += (factor[:, j] * normal).sum(2)[:, members.codes] * column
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


def simulated(record: FitRecord, n: int, seed: int, random: bool | Names) -> np.ndarray:
    """One response in each row, with NaN for the input's rows that are not in use."""
    simulator = Simulator(record, seed, random)
    rows = record.kept_rows().rows
    in_use = slice(None) if rows is None else rows
    check_bytes(8.0 * n * record.tally.rows, "Draw fewer at a time.", "The simulation")
    responses = np.full((n, record.tally.rows), np.nan)
    responses[:, rows_without_trials(record)] = 0.0
    done = 0
    for block in simulator.blocks(n):
        responses[done : done + len(block), in_use] = block
        done += len(block)
    return responses
