"""The Bayesian posterior of the coefficients at the tuned parameters.

A linear function of the coefficients is written as loadings on independent standard normal
variables: one for each dense column, and `width` for each group. Variances are sums of squares
and draws are sums, at a cost free of the number of groups.
"""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or, safe_sqrt
from jaxsmooth._backend.lapack import invert_factor, lower_factor
from jaxsmooth._backend.linalg import diagonal_of, inverse_cholesky, times, transpose
from jaxsmooth._backend.types import Array
from jaxsmooth._model.design import Design, piece_spans
from jaxsmooth._model.effects.grouping import Members
from jaxsmooth._model.params import patterns
from jaxsmooth._solve.criteria import ROUNDING
from jaxsmooth._solve.equations.elimination import Pivot, eliminated, schur_complement
from jaxsmooth._solve.equations.estimates import Estimates, covariances
from jaxsmooth._solve.equations.factor import Factor
from jaxsmooth._solve.equations.system import Overlap, System, build_system


class GroupLoad(NamedTuple):
    """Each row's loadings on the variables of one group of one effect. New groups are negative."""

    effect: int
    ids: Annotated[Array, "rows"]
    load: Annotated[Array, "rows width"]


class Loadings(NamedTuple):
    """One linear function of the coefficients for each row, less its posterior mean."""

    dense: Annotated[Array, "rows dense"]
    grouped: tuple[GroupLoad, ...] = ()

    def __add__(self, other: "Loadings") -> "Loadings":  # type: ignore[override]
        return Loadings(self.dense + other.dense, self.grouped + other.grouped)

    def __sub__(self, other: "Loadings") -> "Loadings":
        return self + other.scaled(-np.ones(1))

    def scaled(self, factors: Annotated[Array, "rows"]) -> "Loadings":
        grouped = (entry._replace(load=entry.load * factors[:, None]) for entry in self.grouped)
        return Loadings(self.dense * factors[:, None], tuple(grouped))

    def variance(self) -> Array:
        total = (self.dense**2).sum(1)
        for a in self.grouped:
            for b in self.grouped:
                if a.effect == b.effect:
                    total = total + (a.ids == b.ids) * (a.load * b.load).sum(1)
        return namespace(total).maximum(total, 0.0)

    def covariance(self) -> Array:
        total = self.dense @ self.dense.T
        for a in self.grouped:
            for b in self.grouped:
                if a.effect == b.effect:
                    total = total + (a.ids[:, None] == b.ids) * (a.load @ b.load.T)
        return total

    def draws(self, rng: np.random.Generator, count: int) -> Annotated[Array, "rows count"]:
        """Joint draws."""
        total = self.dense @ rng.standard_normal((self.dense.shape[1], count))
        for effect in sorted({entry.effect for entry in self.grouped}):
            entries = [entry for entry in self.grouped if entry.effect == effect]
            ids = np.unique(np.concatenate([entry.ids for entry in entries]))
            for j in range(entries[0].load.shape[1]):
                normal = rng.standard_normal((len(ids), count))
                for entry in entries:
                    total += entry.load[:, j, None] * normal[np.searchsorted(ids, entry.ids)]
        return total


def _scale(estimates: Estimates, system: System) -> Array:
    """sigma2, or more if a variance lies beyond its bound: intervals must then allow for that."""
    xp, bound = namespace(estimates), (estimates.limits.log_sigma < 0).any()
    if not estimates.covariances or (xp is np and not bound):
        return estimates.sigma2
    units = covariances(estimates.design, system, estimates.roots, xp.ones(()))
    ratios = [
        (diagonal_of(own) / positive_or(diagonal_of(unit))).max()
        for own, unit in zip(estimates.covariances, units, strict=True)
    ]
    return xp.where(bound, xp.asarray(ratios).max(), estimates.sigma2)


def unit_variances(
    design: Design, system: System, cov_params: Array, columns: Array
) -> tuple[Annotated[Array, "rows"], Array]:
    """Those of `columns @ coefficients` over sigma2, and a constant multiple of its best value.

    For NumPy. This takes one factorisation, of any form of the system but the spectral.
    """
    assert design.mix is not None
    scaled, q, size = (
        schur_complement(system, cov_params).scaled,
        design.n_penalized,
        design.n_dense,
    )
    minor, response = np.zeros((len(columns), design.n_crossed)), np.zeros(len(columns))
    dense = scaled.factor.after(np.c_[columns[:, :q], minor, columns[:, q:] @ design.mix, response])
    kept = size + (design.family is None)  # with a family, y has no scale to give
    lower, first = lower_factor(np.asarray(scaled.matrix[:kept, :kept])), int(dense.any(0).argmax())
    loadings = dense[:, first:size] @ invert_factor(lower[first:size, first:size]).T
    squares = np.maximum(lower[-1, -1] ** 2 - 1, 0.0) + ROUNDING
    return (loadings**2).sum(1), np.ones(()) if design.family else system.scale * squares


class Posterior(NamedTuple):
    """Square roots of the posterior covariance, over sigma2, in the order of elimination."""

    design: Design
    sigma: Array
    total_edf: Array
    factor: Factor
    whitener: Annotated[Array, "dense dense"]  # the inverse Cholesky factor of M's dense part
    pivots: tuple[Pivot, ...]
    priors: tuple[Annotated[Array, "classes width width"], ...]  # L of each grouping

    @classmethod
    def of(cls, estimates: Estimates) -> "Posterior":
        design = estimates.design
        system = build_system(design, estimates.moments)
        pivots, matrix = eliminated(system, estimates.roots)
        entries = system.entries(estimates.roots)
        factor = system.factor(entries)
        return cls(
            design,
            safe_sqrt(_scale(estimates, system)),
            estimates.edf,
            factor._replace(diagonal=factor.diagonal[:-1]),
            inverse_cholesky(matrix),
            pivots,
            tuple(entries[pattern] for pattern in patterns(design)),
        )

    def _whiten(self, dense: Array) -> Array:
        return self.factor.after(dense) @ self.whitener.T

    def _prior(self, index: int, members: Members) -> Array:
        """L for each row; a new group is in the first class unless its members say otherwise."""
        xp, classes = namespace(self.priors, members), self.design.groupings[index].classes
        if classes is None:
            return self.priors[index]
        known = xp.asarray(classes)[xp.maximum(members.codes, 0)]
        given = 0 if members.classes is None else members.classes
        return xp.asarray(self.priors[index])[xp.where(members.codes < 0, given, known)]

    def loadings(self, columns: Array, groups: Sequence[Members | None] | None = None) -> Loadings:
        """The loadings of `columns @ coefficients`, plus the effects of `groups`."""
        design = self.design
        xp, q = namespace(self.factor, columns, groups), design.n_penalized
        known, grouped = {}, []
        for i, members in enumerate(groups or ()):
            if members is not None:
                values, new = design.groupings[i].band(members).values, members.codes < 0
                known[i] = xp.maximum(members.codes, 0), values * ~new[:, None]
                load = (values[:, :, None] * self._prior(i, members)).sum(1) * new[:, None]
                grouped.append(GroupLoad(i, members.codes, load))
        blocks = [columns[:, :q]]
        for i in design.crossed:
            grouping = design.groupings[i]
            if i in known:
                blocks.append(grouping.dense(*known[i]))
            else:
                blocks.append(xp.zeros((len(columns), grouping.size)))
        assert design.mix is not None
        dense = xp.concatenate([*blocks, columns[:, q:] @ design.mix], axis=1)
        pending: list[tuple[Array, Array]] = []  # group ids, and loads on this and coarser tiers
        for i, pivot in zip(design.nested, self.pivots, strict=True):
            width = design.groupings[i].width
            coarser = sum(up.shape[-1] for up in pivot.diagonal_block.ups)
            if i in known:
                ids, load = known[i]
                if pivot.diagonal_block.unturn is not None:
                    load = (load[:, :, None] * xp.asarray(pivot.diagonal_block.unturn)[ids]).sum(1)
                pending.append((ids, xp.pad(load, ((0, 0), (0, coarser)))))
            passed = []
            for ids, load in pending:
                own = load[:, :width, None]
                half, gain = (xp.asarray(a)[ids] for a in (pivot.gain_factor(), pivot.gain))
                grouped.append(GroupLoad(i, ids, (own * half).sum(1)))
                pull = (times(gain, own) * pivot.diagonal_block.rows(ids)).sum(1)
                dense = dense - pull[:, coarser:-1]
                if coarser:
                    parents = xp.asarray(pivot.diagonal_block.ancestors[0])[ids]
                    passed.append((parents, load[:, width:] - pull[:, :coarser]))
            pending = passed
        scaled = tuple(entry._replace(load=entry.load * self.sigma) for entry in grouped)
        return Loadings(self._whiten(dense) * self.sigma, scaled)

    def left_by_ml(self, columns: Array) -> Annotated[Array, "rows _"]:
        """The loadings of `columns @ coefficients`, given the coefficients that ML holds fixed.

        Those have each bend's overlap in them, so they leave the line itself some error.
        """
        overlap = Overlap.of(self.design)
        if overlap is None:
            return np.zeros((len(columns), 0))
        fixed, _ = np.linalg.qr(self._whiten((overlap.picks + overlap.shares)[:, :-1]).T)
        loadings = self.loadings(columns).dense
        return loadings - loadings @ fixed @ fixed.T

    def edf(self) -> tuple[Array, Array]:
        """The degrees of freedom of each piece and of each grouping.

        Each penalised coefficient has one, less the share of its prior variance that remains. The
        finest grouping of the chain, which would cost the most, has what the others leave of tr A.
        """
        design, xp = self.design, namespace(self.factor)
        gained = 1 - (self.whitener**2).sum(0)
        effects = {i: gained[span].sum() for i, span in design.crossed_spans.items()}
        effects |= self._coarser_edf()
        pieces = [gained[span].sum() for span in piece_spans(design)]
        if design.nested:
            others = design.rank + sum(pieces) + sum(effects.values())
            effects[design.nested[0]] = self.total_edf - others
        return xp.asarray(pieces), xp.asarray([effects[i] for i in sorted(effects)])

    def _coarser_edf(self) -> dict[int, Array]:
        design, xp = self.design, namespace(self.factor)
        effects: dict[int, Array] = {}
        if len(design.nested) < 2:
            return effects
        # For each group, the covariance of its own and coarser effects with those and the rest.
        size, joint = design.n_dense, None
        whitened = self._whiten(xp.eye(size))
        dense = whitened @ whitened.T
        for i, pivot in zip(design.nested[:0:-1], self.pivots[:0:-1], strict=True):
            rest = pivot.diagonal_block.rows(np.arange(len(pivot.gain)))[..., :-1]
            groups, width, columns = rest.shape
            first = columns - size  # a model may have no dense column, and -0 is no end
            spread = rest[..., first:].reshape(groups * width, size) @ dense
            spread = spread.reshape(groups, width, size)
            if joint is not None:
                above = joint[pivot.diagonal_block.ancestors[0]]
                own_part = rest[..., first:] @ transpose(above[..., first:])
                spread = xp.concatenate([own_part, spread], axis=2) + rest[..., :first] @ above
            middle = spread @ transpose(rest)
            remains = pivot.inverted + transpose(pivot.half) @ middle @ pivot.half
            effects[i] = (1 - remains.diagonal(0, 1, 2)).sum()
            across = -pivot.gain @ spread
            own = pivot.gain + pivot.gain @ middle @ pivot.gain
            top = xp.concatenate([own, across], axis=2)
            if joint is not None:
                below = xp.concatenate([transpose(across[..., :first]), above], axis=2)
                top = xp.concatenate([top, below], axis=1)
            joint = top
        return effects
