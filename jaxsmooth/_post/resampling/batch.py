"""The tuned fits of many Gaussian responses on the same rows, by one search over all of them.

A batch keeps only the ordinary fits, which have nothing to warn of. Each other response is left to
be fitted alone.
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
from jaxsmooth._fit.plan import Plan
from jaxsmooth._fit.space.large import is_flat, reads_variances_off
from jaxsmooth._fit.space.space import Space
from jaxsmooth._fit.tuning.lowest import box_of, rules_for
from jaxsmooth._model.design import Design, Rows
from jaxsmooth._optimize.minimize import minimize
from jaxsmooth._optimize.surface import Hessian, Reach
from jaxsmooth._post.resampling.surfaces import ResponseSurface, response_forms
from jaxsmooth._solve.criteria import Criterion
from jaxsmooth._solve.equations.estimates import Estimates, identified_at, solve_system
from jaxsmooth._solve.equations.problem import make_problem
from jaxsmooth._solve.identification.identified import all_identified
from jaxsmooth._solve.products.chunks import chunk_size
from jaxsmooth._solve.products.responses import ResponseSums, response_sums

_MOST_CELLS = 10_000  # cross products; with more, arithmetic outweighs the calls that a batch saves
_SPECTRAL = 4  # times as many, if the one smooth is diagonalised
_MOST_PARAMS = 12
_RUNNERS = 40  # about how many a multistart has
_CELLS = 500_000  # most responses times their cross products, or their runners' Hessians
_ROUNDED = 1e7  # a variance or a y'y this many times the noise brings rounding into the search
_OF_EACH_RESPONSE = (  # fields of `Estimates`
    "score",
    "edf",
    "rss",
    "sigma2",
    "fitted",
    "eta",
    "effects",
    "covariances",
    "coefficients",
    "params",
    "roots",
)


def _cells(design: Design) -> int:
    return design.n_dense * (design.n_dense + sum(design.groupings[i].size for i in design.nested))


def _is_plain(design: Design, rows: Rows) -> bool:
    """Whether the cross products are few, and the same but for y at every step of every search."""
    if (
        design.family is not None
        or design.products_vary
        or design.held.any()
        or design.sparse_crossed
    ):
        return False
    most = _MOST_CELLS * (_SPECTRAL if design.spectral else 1)
    is_small = _cells(design) <= most and len(rows.y) <= chunk_size(design.n_dense)
    return is_small and 0 < design.n_params <= _MOST_PARAMS


class ResponseBatch:
    """It takes up to `size` responses at a time."""

    def __init__(self, plan: Plan, space: Space, like: Estimates) -> None:
        assert plan.problem.rows is not None
        design = plan.problem.design
        self._problem = plan.problem
        self._rows = plan.problem.rows
        self._criterion = plan.criterion
        self._space = space
        self._like = dataclasses.replace(
            like,
            design=design,
            identified=all_identified(design),
            status=np.zeros((), int),
            converged=np.ones((), bool),
        )
        self.size = max(_CELLS // max(_cells(design), _RUNNERS * design.n_params**2), 1)
        sums = response_sums(design, self._rows, self._rows.y[None])
        self._surface = ResponseSurface(plan, space, sums)
        self._solve = Mapped(self._solved, sums, self._rows.y[None], space.unit[None])

    @classmethod
    def of(
        cls, design: Design, rows: Rows, criterion: Criterion, like: Estimates
    ) -> "ResponseBatch | None":
        """The batch for responses `like` that of a fit, if the model allows one."""
        if not _is_plain(design, rows):
            return None
        with one_blas_thread():
            problem = make_problem(design, rows, criterion=criterion)
            design = problem.design
            sums = problem.cross_products
            # What the data determine when all variances are zero, they determine at any others.
            known = identified_at(design, sums, np.zeros(design.n_params), criterion)
            if sums.spanned(design).any() or not all(map(np.all, jax.tree.leaves(known))):
                return None
            plan = Plan(problem, criterion)
            space = plan.searched_part(plan.space(np.ones(())))
            if plan.is_wide or space.cut > 0:
                return None
            try:
                return cls(plan, space, like)
            except UnsupportedError:
                return None

    def _solved(self, sums: ResponseSums, y: Array, u: Array) -> dict[str, Any]:
        """The fields of one response's `Estimates` that differ from those of another."""
        design = self._problem.design
        cross_products = sums.within(self._problem.cross_products)
        forms = response_forms(self._problem, cross_products, self._criterion)
        cov_params = self._space.cov_params(u)
        rows = self._rows._replace(y=y)
        estimates = solve_system(design, cross_products, forms, cov_params, self._criterion, rows)
        fields = {name: getattr(estimates, name) for name in _OF_EACH_RESPONSE}
        return fields | {"limits": self._space.limits(u)}

    def _minima(self, sums: ResponseSums) -> tuple[Array, np.ndarray]:
        """Each response's u, and whether that is an ordinary minimum."""
        space = self._space
        self._surface.use(sums)
        # Among so many points, one that is not needed costs more than a second call does.
        rules = rules_for(self._surface, Reach.THOROUGH)
        rules = dataclasses.replace(rules, hessian=Hessian.AS_NEEDED)
        box = box_of(space, self._criterion)
        u, _, converged = minimize(self._surface, box, rules, len(sums.yy))
        is_vast = space.kind("log_sigma") & (np.cosh(u) ** 2 > _ROUNDED)
        is_extreme = is_vast | (np.abs(u) > space.upper - 1)
        if reads_variances_off(self._problem.design, self._criterion):
            is_extreme |= is_flat(space, u)
        return space.snapped(u), converged & ~is_extreme.any(1)

    def fits(self, responses: Annotated[np.ndarray, "_ rows"]) -> Iterator[Estimates | None]:
        """Each one's fit, or None if it must be fitted alone. Offsets are off the responses."""
        with one_blas_thread():
            sums = response_sums(self._problem.design, self._rows, responses)
            u, is_ordinary = self._minima(sums)
            fields = self._solve(sums, responses, u)
        has_noise = (fields["rss"] * _ROUNDED > sums.yy) & (sums.yy * _ROUNDED**3 > sums.y_norm)
        interpolates = ~(fields["edf"] < responses.shape[1] - 1)
        is_ordinary &= has_noise & np.isfinite(fields["score"]) & ~interpolates
        leaves, structure = jax.tree.flatten((sums, fields))
        for ordinary, *row in zip(is_ordinary, *map(np.array, leaves), strict=True):
            if ordinary:
                its_sums, its_fields = jax.tree.unflatten(structure, row)
                cross_products = its_sums.within(self._problem.cross_products)
                yield dataclasses.replace(self._like, moments=cross_products, **its_fields)
            else:
                yield None
