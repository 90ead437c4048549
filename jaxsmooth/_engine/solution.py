"""A fit at given roots."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsmooth._arrays import Array, namespace, positive_or
from jaxsmooth._effects.grouping import Members
from jaxsmooth._engine.chunks import CHUNK, chunk_size, fold, per_row
from jaxsmooth._engine.criteria import Criterion, Summary
from jaxsmooth._engine.design import Design, Rows
from jaxsmooth._engine.moments import Moments, piece_spans
from jaxsmooth._engine.params import Params, from_roots, patterns
from jaxsmooth._engine.reduce import Reduced
from jaxsmooth._engine.system import System, back_substitute, evaluate, pivot, times
from jaxsmooth._linalg import transpose
from jaxsmooth._tree import pytree

Groups = Sequence[Members | None]


@pytree
class Solution:
    """A fitted model.

    params, score: the tuning parameters, and the criterion there.
    edf, rss, sigma2, n: tr A, the weighted residual sum of squares, (5.2), and rows with weight.
    fitted, eta: for each row, `eta(x) + Z b` and `eta(x)`, both with any offset.
    effects: for each random effect, its estimates, groups x width.
    covariances: for each random effect, `sigma2 inverse(Sigma)`, classes x width x width.
    status, converged: a code of `Status`, and whether the numbers are the optimum.
    limits: 1 where a parameter is at its simple limit (an infinite penalty, or theta = 0), -1
        where it is at the other end of its range, and 0 in between.

    The remaining fields belong to the engine.
    """

    params: Params
    score: Array
    edf: Array
    rss: Array
    sigma2: Array
    n: Array
    fitted: Array
    eta: Array
    effects: tuple[Array, ...]
    covariances: tuple[Array, ...]
    status: Array
    converged: Array
    limits: Params
    coefficients: Array
    roots: Array
    design: Design
    moments: Moments

    def evaluate(
        self, inputs: Sequence[Array], groups: Groups | None = None, n: int | None = None
    ) -> Array:
        """eta at valid inputs, plus the effects of `groups`. A model with no inputs needs `n`."""
        return row_values(self.design, self.coefficients, self.effects, inputs, groups, n)[1]

    def predict(self, *inputs: Any, effects: Sequence[Any] | None = None) -> Array:
        """eta at new points: one array for each input of the model's terms, in their order.

        `effects` adds random effects. Build them as for the model, on the new rows; None leaves
        one out, and a negative code is a new group. A row with an invalid input gives NaN.
        """
        from jaxsmooth._array_door.prediction import predict

        return predict(self, inputs, effects, False)

    def standard_error(self, *inputs: Any, effects: Sequence[Any] | None = None) -> Array:
        """The posterior standard deviation of `predict`, at the tuned parameters."""
        from jaxsmooth._array_door.prediction import predict

        return predict(self, inputs, effects, True)


def _chunk_values(fixed: Any, rows: Any) -> tuple[Array, Array]:
    (design, coefficients, effects), (inputs, groups, anchor) = fixed, rows
    xp = namespace(fixed, rows)
    eta = design.free(inputs, len(anchor)) @ coefficients[design.n_penalized :]
    for piece, span in zip(design.pieces, piece_spans(design), strict=True):
        band, transform = design.band(piece, inputs)
        own = coefficients[span]
        eta = eta + band.times(own if transform is None else transform @ own)
    total = eta
    for grouping, members, effect in zip(design.groupings, groups, effects, strict=True):
        if members is not None:
            own = xp.take(effect, members.codes, axis=0, mode="clip")
            value = own[:, 0] if grouping.intercept else 0.0
            if members.covariates is not None:
                value = value + (own[:, int(grouping.intercept) :] * members.covariates).sum(1)
            total = total + xp.where(members.codes < 0, 0.0, value)
    return eta, total


def row_values(
    design: Design,
    coefficients: Array,
    effects: tuple[Array, ...],
    inputs: Sequence[Array],
    groups: Groups | None,
    n: int | None = None,
) -> tuple[Array, Array]:
    """`eta(x)` and `eta(x) + Z b` for each row."""
    groups = (None,) * len(effects) if groups is None else tuple(groups)
    if n is None:
        n = len(inputs[0]) if inputs else next(len(m.codes) for m in groups if m is not None)
    rows = (tuple(inputs), groups, np.zeros(n, bool))
    size = chunk_size(design.n_penalized + len(design.free_parts))
    return per_row(_chunk_values, (design, coefficients, effects), rows, size)


def _add_squares(_: None, total: Array, rows: Rows) -> Array:
    errors = rows.y - rows.inputs[0]
    return total + (errors if rows.weights is None else errors * rows.weights) @ errors


def _coefficients(
    system: System, roots: Array, reduced: Reduced | None
) -> tuple[Summary, Array, list[Array]]:
    cheap, rotation = reduced or Reduced(system)
    found = evaluate(cheap, roots)
    stages = found.stages
    if stages and stages[0].rest is None:  # pooled groups part again
        (level,) = system.levels
        factor = system.entries(roots)[level.places]
        stages = (pivot(factor, level.own, level.rest, None)[0],)
    dense, chained = back_substitute(stages, found.vector, system.scale)
    if rotation is not None:
        return found.summary, rotation.restore(chained[0], dense, system.scale), []
    return found.summary, dense, chained


def covariances(design: Design, system: System, roots: Array, sigma2: Array) -> tuple[Array, ...]:
    """`sigma2 inverse(Sigma)` for each effect, on the covariates as they were given."""
    entries = namespace(system, roots).asarray(system.entries(roots))
    factors = [
        g.uncentering() @ entries[pattern]
        for g, pattern in zip(design.groupings, patterns(design), strict=True)
    ]
    return tuple(sigma2 * times(f, transpose(f)) for f in factors)


def solve_system(
    design: Design,
    moments: Moments,
    system: System,
    roots: Array,
    criterion: Criterion,
    rows: Rows | None,
    reduced: Reduced | None = None,
) -> Solution:
    """The solution at these roots, with status OK. `reduced` is a cheaper form of `system`."""
    xp = namespace(system, roots, rows)
    summary, dense, chained = _coefficients(system, roots, reduced)
    free = design.mix @ (dense[design.first_free :] + moments.pilot.shift)
    coefficients = xp.concatenate([dense[: design.n_penalized], free])
    centered = dict(zip(design.chain, chained, strict=True))
    centered |= {i: dense[span] for i, span in design.minor_spans.items()}
    effects = tuple(
        centered[i].reshape(g.n_groups, g.width) @ g.uncentering().T
        for i, g in enumerate(design.groupings)
    )
    eta = fitted = None
    if rows is not None:
        eta, fitted = row_values(design, coefficients, effects, *rows[:2], len(rows.y))
        # From the rows the sum of squares is exact, however little noise there is.
        pairs = Rows((fitted,), (), rows.y, rows.weights)
        summary = summary._replace(rss=fold(_add_squares, None, np.zeros(()), pairs, CHUNK))
    sigma2 = summary.rss / positive_or(summary.n - summary.edf, xp.inf)
    none = functools.partial(np.zeros, dtype=int)
    return Solution(
        params=from_roots(design, summary.n, roots),
        score=criterion.score(summary),
        edf=summary.edf,
        rss=summary.rss,
        sigma2=sigma2,
        n=moments.pilot.n.astype(int),
        fitted=fitted,
        eta=eta,
        effects=effects,
        covariances=covariances(design, system, roots, sigma2),
        status=none(()),
        converged=np.ones((), bool),
        limits=Params(**{name: none(m) for name, m in design.counts._asdict().items()}),
        coefficients=coefficients,
        roots=roots,
        design=design,
        moments=moments,
    )
