"""The tuned fits of many Gaussian responses on the same rows, together.

A batch keeps only the ordinary fits: those with one sharp minimum, and nothing to warn of. It
leaves each other response to the full search.
"""

import dataclasses
from collections.abc import Iterator
from typing import Annotated, Any

import jax
import numpy as np

from jaxsmooth._backend.replay.mapped import Mapped
from jaxsmooth._backend.replay.operation import UnsupportedError
from jaxsmooth._backend.threads import one_blas_thread
from jaxsmooth._backend.types import Array
from jaxsmooth._fit.penalties import movable_space, space_of
from jaxsmooth._fit.search.minimize import off_zero
from jaxsmooth._fit.search.scans import coarse_points
from jaxsmooth._fit.space.large import is_flat, reads_variances_off
from jaxsmooth._model.design import Design, Rows
from jaxsmooth._model.params import neighbours
from jaxsmooth._post.resampling.descents import descend_together
from jaxsmooth._post.resampling.rivals import Rivalry, upright
from jaxsmooth._post.resampling.surfaces import Surfaces, response_forms
from jaxsmooth._solve.criteria import Criterion
from jaxsmooth._solve.equations.estimates import Estimates, identified_at, solve_system
from jaxsmooth._solve.equations.problem import Problem, make_problem
from jaxsmooth._solve.equations.reduce import cheap_forms
from jaxsmooth._solve.identification.identified import all_identified
from jaxsmooth._solve.products.chunks import chunk_size
from jaxsmooth._solve.products.responses import ResponseSums, response_sums
from jaxsmooth._solve.shortcuts.marginal import is_wide

_MOST_CELLS = 10_000  # in the moments; with more, arithmetic outweighs the calls that a batch saves
_SPECTRAL = 4  # times as many, if the one smooth is diagonalised
_MOST_PARAMS, _RUNNERS = 12, 40  # and about how many starts a race has
_CELLS = 500_000  # most responses times the cells of their moments, or of their runners' Hessians
_ROUNDED = 1e7  # a variance or a y'y this many times the noise brings rounding into the search
_OWN = ("score", "edf", "rss", "sigma2", "fitted", "eta", "effects", "covariances", "coefficients")


def _cells(design: Design) -> int:
    return design.n_dense * (design.n_dense + sum(design.groupings[i].size for i in design.nested))


def _is_plain(design: Design, rows: Rows) -> bool:
    """Whether the moments are small, and the same but for y at every step of every search."""
    if design.family is not None or design.moves or design.held.any() or design.sparse_crossed:
        return False
    most = _MOST_CELLS * (_SPECTRAL if design.spectral else 1)
    small = _cells(design) <= most and len(rows.y) <= chunk_size(design.n_dense)
    return small and 0 < design.n_params <= _MOST_PARAMS and not is_wide(design, rows)


class ResponseBatch:
    """It takes up to `size` responses at a time."""

    def __init__(self, problem: Problem, criterion: Criterion, like: Estimates) -> None:
        assert problem.rows is not None
        design, counts = problem.design, problem.design.counts
        self._problem, self._rows, self._criterion = problem, problem.rows, criterion
        self._like = dataclasses.replace(
            like,
            design=design,
            identified=all_identified(design),
            status=np.zeros((), int),
            converged=np.ones((), bool),
        )
        forms = cheap_forms(design, problem.cross_products, criterion)
        space = movable_space(space_of(problem, criterion, np.ones(()), forms), problem, criterion)
        diagonal = np.arange(counts.log_lambda + counts.log_sigma)
        self._columns = np.r_[diagonal, counts.log_lambda + neighbours(design)[1]]
        self._space, fitted = space, upright(space.place(like.roots[None]), self._columns)
        self._starts = np.concatenate([coarse_points(space, False), off_zero(space, fitted)])
        self._reach = space.reaching(fitted[0], True)
        self.size = max(_CELLS // max(_cells(design), _RUNNERS * design.n_params**2), 1)
        sums = response_sums(design, self._rows, self._rows.y[None])
        self._surfaces = Surfaces(problem, criterion, space, sums)
        self._solve = Mapped(self._solved, sums, self._rows.y[None], fitted)

    @classmethod
    def of(
        cls, design: Design, rows: Rows, criterion: Criterion, like: Estimates
    ) -> "ResponseBatch | None":
        """The batch for responses `like` a fit's own, if the model allows one."""
        if not _is_plain(design, rows):
            return None
        with one_blas_thread():
            problem = make_problem(design, rows, criterion=criterion)
            design, cross_products = problem.design, problem.cross_products
            # What the data determine when all variances are zero, they determine at any others.
            known = identified_at(design, cross_products, np.zeros(design.n_params), criterion)
            if cross_products.spanned(design).any() or not all(map(np.all, jax.tree.leaves(known))):
                return None
            if space_of(problem, criterion, np.ones(())).cut > 0:
                return None
            try:
                return cls(problem, criterion, like)
            except UnsupportedError:
                return None

    def _solved(self, sums: ResponseSums, y: Array, u: Array) -> dict[str, Any]:
        """The fields of one response's `Estimates` that are its own."""
        problem, space = self._problem, self._space
        cross_products = sums.within(problem.cross_products)
        forms, rows = (
            response_forms(problem, cross_products, self._criterion),
            self._rows._replace(y=y),
        )
        found = solve_system(
            problem.design, cross_products, forms, space.cov_params(u), self._criterion, rows
        )
        own = {name: getattr(found, name) for name in (*_OWN, "params", "roots")}
        return own | {"limits": space.limits(u)}

    def _minima(self, sums: ResponseSums) -> tuple[Array, np.ndarray]:
        """Each response's u, and whether it is beyond doubt."""
        surfaces, space, starts = self._surfaces, self._space, self._starts
        surfaces.use(sums)
        owners = np.arange(len(sums.yy))
        scan = surfaces.values(owners.repeat(len(starts)), np.tile(starts, (len(owners), 1)))
        lowest = starts[scan.reshape(len(owners), -1).argmin(1)]
        best = descend_together(surfaces, space, owners, lowest)
        u = upright(best.u, self._columns)
        vast = space.kind("log_sigma") & (np.cosh(u) ** 2 > _ROUNDED)
        extreme = vast | (np.abs(u) > space.upper - 1)
        if reads_variances_off(self._problem.design, self._criterion):
            extreme |= is_flat(space, u)
        best = best._replace(u=u, sharp=best.sharp & ~extreme.any(1))
        return space.snapped(u), Rivalry(surfaces, self._reach, self._columns, best).unrivalled()

    def fits(self, responses: Annotated[np.ndarray, "_ rows"]) -> Iterator[Estimates | None]:
        """Each one's fit, or None if it needs the full search. Offsets are off the responses."""
        with one_blas_thread():
            sums = response_sums(self._problem.design, self._rows, responses)
            u, sure = self._minima(sums)
            own = self._solve(sums, responses, u)
        noisy = (own["rss"] * _ROUNDED > sums.yy) & (sums.yy * _ROUNDED**3 > sums.y_norm)
        sure &= noisy & np.isfinite(own["score"]) & (own["edf"] < responses.shape[1] - 1)
        leaves, structure = jax.tree.flatten((sums, own))
        for ordinary, *row in zip(sure, *map(np.array, leaves), strict=True):
            if ordinary:
                one, fields = jax.tree.unflatten(structure, row)
                cross_products = one.within(self._problem.cross_products)
                yield dataclasses.replace(self._like, moments=cross_products, **fields)
            else:
                yield None
