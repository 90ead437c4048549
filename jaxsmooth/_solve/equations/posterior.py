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
from jaxsmooth._backend.linalg import (
    diagonal_of,
    inverse_cholesky,
    orthonormalized,
    times,
    transpose,
)
from jaxsmooth._backend.types import Array
from jaxsmooth._model.design import Design, piece_spans
from jaxsmooth._model.effects.grouping import Membership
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
    xp = namespace(estimates)
    bound = (estimates.limits.log_sigma < 0).any()
    if not estimates.covariances or (xp is np and not bound):
        return estimates.sigma2
    units = covariances(estimates.design, system, estimates.roots, xp.ones(()))
    ratios = [
        (diagonal_of(covariance) / positive_or(diagonal_of(unit))).max()
        for covariance, unit in zip(estimates.covariances, units, strict=True)
    ]
    return xp.where(bound, xp.asarray(ratios).max(), estimates.sigma2)


def unit_variances(
    design: Design, system: System, cov_params: Array, columns: Array
) -> tuple[Annotated[Array, "rows"], Array]:
    """The variances of `columns @ coefficients` over sigma2, and a multiple of the best sigma2.

    This takes one factorisation, of any form of the system but the spectral.
    """
    assert design.mix is not None
    xp = namespace(system, cov_params, columns)
    complement = schur_complement(system, cov_params)
    crossed = np.zeros((len(columns), design.n_crossed))
    unpenalized = columns[:, design.n_penalized :] @ design.mix
    parts = [columns[:, : design.n_penalized], crossed, unpenalized, np.zeros((len(columns), 1))]
    dense = complement.factor.after(xp.concatenate(parts, axis=1))
    size = design.n_dense
    has_scale = design.family is None  # with a family, y has no scale to give
    matrix = complement.matrix[: size + has_scale, : size + has_scale]
    first = 0
    whitener: Array
    if xp is np:  # the columns before the first that is read need no inverse
        first = int(dense.any(0).argmax())
        whitener = invert_factor(lower_factor(np.asarray(matrix))[first:, first:])
    else:
        whitener = inverse_cholesky(matrix)
    loadings = dense[:, first:size] @ whitener[: size - first, : size - first].T
    squares = xp.maximum(whitener[-1, -1] ** -2 - 1, 0.0) + ROUNDING
    return (loadings**2).sum(1), system.scale * squares if has_scale else np.ones(())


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

    def _prior(self, index: int, members: Membership) -> Array:
        """L for each row; a new group is in the first class unless its members say otherwise."""
        xp = namespace(self.priors, members)
        classes = self.design.groupings[index].classes
        if classes is None:
            return self.priors[index]
        known = xp.asarray(classes)[xp.maximum(members.codes, 0)]
        given = 0 if members.classes is None else members.classes
        return xp.asarray(self.priors[index])[xp.where(members.codes < 0, given, known)]

    def _through_pivots(
        self, dense: Array, known: dict[int, tuple[Array, Array]]
    ) -> tuple[Array, list[GroupLoad]]:
        """The loadings of nested effects, and the dense columns less what those effects take.

        `known` has each row's group and covariates, by grouping. A group's effects are their own
        error, less the gain times the later coefficients, so each load is passed on to those.
        """
        xp = namespace(dense, known, self.factor)
        grouped = []
        # Each row's group, and its loads on the effects of this grouping and the coarser ones.
        pending: list[tuple[Array, Array]] = []
        for i, pivot in zip(self.design.nested, self.pivots, strict=True):
            block = pivot.diagonal_block
            width = self.design.groupings[i].width
            n_coarser = sum(up.shape[-1] for up in block.ups)
            if i in known:
                ids, load = known[i]
                if block.unturn is not None:
                    load = (load[:, :, None] * xp.asarray(block.unturn)[ids]).sum(1)
                pending.append((ids, xp.pad(load, ((0, 0), (0, n_coarser)))))
            passed = []
            for ids, load in pending:
                here = load[:, :width, None]
                gain_factor = xp.asarray(pivot.gain_factor())[ids]
                grouped.append(GroupLoad(i, ids, (here * gain_factor).sum(1)))
                taken = (times(xp.asarray(pivot.gain)[ids], here) * block.rows(ids)).sum(1)
                dense = dense - taken[:, n_coarser:-1]
                if n_coarser:
                    parents = xp.asarray(block.ancestors[0])[ids]
                    passed.append((parents, load[:, width:] - taken[:, :n_coarser]))
            pending = passed
        return dense, grouped

    def loadings(
        self, columns: Array, groups: Sequence[Membership | None] | None = None
    ) -> Loadings:
        """The loadings of `columns @ coefficients`, plus the effects of `groups`."""
        design = self.design
        xp = namespace(self.factor, columns, groups)
        known = {}
        from_prior = []  # a new group's effects have their prior, and are independent of the rest
        for i, members in enumerate(groups or ()):
            if members is not None:
                values = design.groupings[i].band(members).values
                new = members.codes < 0
                known[i] = (xp.maximum(members.codes, 0), values * ~new[:, None])
                load = (values[:, :, None] * self._prior(i, members)).sum(1) * new[:, None]
                from_prior.append(GroupLoad(i, members.codes, load))
        blocks = [columns[:, : design.n_penalized]]
        for i in design.crossed:
            grouping = design.groupings[i]
            if i in known:
                blocks.append(grouping.dense(*known[i]))
            else:
                blocks.append(xp.zeros((len(columns), grouping.size)))
        assert design.mix is not None
        blocks.append(columns[:, design.n_penalized :] @ design.mix)
        dense, nested = self._through_pivots(xp.concatenate(blocks, axis=1), known)
        grouped = (entry._replace(load=entry.load * self.sigma) for entry in from_prior + nested)
        return Loadings(self._whiten(dense) * self.sigma, tuple(grouped))

    def left_by_ml(self, columns: Array) -> Annotated[Array, "rows _"]:
        """The loadings of `columns @ coefficients`, given the coefficients that ML holds fixed.

        Those have each smooth's overlap in them, so they leave the line itself some error.
        """
        overlap = Overlap.of(self.design)
        if overlap is None:
            return np.zeros((len(columns), 0))
        fixed, _ = orthonormalized(self._whiten((overlap.picks + overlap.shares)[:, :-1]).T)
        loadings = self.loadings(columns).dense
        return loadings - loadings @ fixed @ fixed.T

    def edf(self) -> tuple[Array, Array]:
        """The degrees of freedom of each piece and of each grouping.

        Each penalised coefficient has one, less the share of its prior variance that remains. The
        finest nested grouping, which would cost the most, has what the others leave of tr A.
        """
        design = self.design
        xp = namespace(self.factor)
        gained = 1 - (self.whitener**2).sum(0)
        effects = {i: gained[span].sum() for i, span in design.crossed_spans.items()}
        effects |= self._coarser_edf()
        pieces = [gained[span].sum() for span in piece_spans(design)]
        if design.nested:
            others = design.rank + sum(pieces) + sum(effects.values())
            effects[design.nested[0]] = self.total_edf - others
        return xp.asarray(pieces), xp.asarray([effects[i] for i in sorted(effects)])

    def _coarser_edf(self) -> dict[int, Array]:
        """The degrees of freedom of the nested groupings but the finest, from the coarsest down."""
        design = self.design
        xp = namespace(self.factor)
        effects: dict[int, Array] = {}
        if len(design.nested) < 2:
            return effects
        size = design.n_dense
        whitened = self._whiten(xp.eye(size))
        dense_covariance = whitened @ whitened.T
        # For each group, the covariance of its effects and the coarser ones, with those and with
        # the dense coefficients.
        joint = None
        for i, pivot in zip(design.nested[:0:-1], self.pivots[:0:-1], strict=True):
            rest = pivot.diagonal_block.rows(np.arange(len(pivot.gain)))[..., :-1]
            groups, width, columns = rest.shape
            first = columns - size  # a model may have no dense column, and -0 is no end
            # The group's rows of C, times the covariance of all later coefficients.
            covaried = rest[..., first:].reshape(groups * width, size) @ dense_covariance
            covaried = covaried.reshape(groups, width, size)
            if joint is not None:
                above = joint[pivot.diagonal_block.ancestors[0]]
                with_coarser = rest[..., first:] @ transpose(above[..., first:])
                covaried = xp.concatenate([with_coarser, covaried], axis=2)
                covaried = covaried + rest[..., :first] @ above
            middle = covaried @ transpose(rest)
            remains = pivot.inverted + transpose(pivot.half) @ middle @ pivot.half
            effects[i] = (1 - remains.diagonal(0, 1, 2)).sum()
            across = -pivot.gain @ covaried
            within = pivot.gain + pivot.gain @ middle @ pivot.gain
            top = xp.concatenate([within, across], axis=2)
            if joint is not None:
                below = xp.concatenate([transpose(across[..., :first]), above], axis=2)
                top = xp.concatenate([top, below], axis=1)
            joint = top
        return effects
