"""The equations to first order around a mode that NumPy has found.

JAX differentiates the criterion through this stand-in, and a replay runs the gradient. Whatever the
rows give is known already, so they are read only on the way back. The trace knows neither the
bases nor the family, and serves every size. If the rows are on devices, those find the gradient.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxsmooth._backend.arrays import stop_gradient
from jaxsmooth._backend.compile import quick_jit
from jaxsmooth._backend.host.devices import fetched
from jaxsmooth._backend.replay.native import native
from jaxsmooth._backend.tree import pytree
from jaxsmooth._backend.types import Array, Scalar, Tree
from jaxsmooth._model.families.family import Family
from jaxsmooth._model.families.terms import RowTerms, Tangents, row_tangents
from jaxsmooth._solve.criteria import GCV, Criterion
from jaxsmooth._solve.equations.system import System
from jaxsmooth._solve.laplace.columns import Columns, Sums
from jaxsmooth._solve.laplace.inner import Inner
from jaxsmooth._solve.laplace.mode import Mode, Point, moving_point, newton_point
from jaxsmooth._solve.laplace.scores import laplace_deviance, laplace_score
from jaxsmooth._solve.products.cross_products import GroupSums


@dataclasses.dataclass(frozen=True)
class _Held:
    """Columns as one leaf, which only `native` opens."""

    columns: Columns


def _one_point(function: Callable[..., Array], ranks: list[int]) -> Callable[..., np.ndarray]:
    """`function(columns, *changes)` for `native`, which may give a change an axis of one point."""

    def call(held: _Held, *changes: np.ndarray) -> np.ndarray:
        plain = [own.reshape(own.shape[-rank:]) for own, rank in zip(changes, ranks, strict=True)]
        result = np.asarray(function(held.columns, *plain))
        return result[None] if sum(own.ndim for own in changes) > sum(ranks) else result

    return call


def _natively(function: Callable[..., Array], shape: Tree, held: Any, *changes: Array) -> Array:
    return native(_one_point(function, [own.ndim for own in changes]), shape, held, *changes)


def _to_weights(columns: Columns, corner: Array, *diagonal_blocks: Array) -> Array:
    """The changes of each tier are those of its blocks side by side, and of its rest."""
    pairs = zip(diagonal_blocks[::2], diagonal_blocks[1::2], strict=True)
    groups = tuple(GroupSums(own, rest[..., :-1], rest[..., -1]) for own, rest in pairs)
    return columns.quadratic(Sums(corner[:-1, :-1], corner[-1, :-1], groups))


def _to_pulls(columns: Columns, corner: Array, *diagonal_blocks: Array) -> Array:
    return columns.times(
        corner[-1] + corner[:, -1], [rest[..., -1] for rest in diagonal_blocks[1::2]]
    )


def _to_dense(columns: Columns, change: Array) -> Array:
    return np.append(columns.pulled_dense(change), 0.0)


def _to_tier(diagonal_block: int, columns: Columns, change: Array) -> Array:
    return columns.pulled_tier(change, diagonal_block)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _known(back: Callable[..., Tree], shapes: Tree, value: Tree, operand: Tree, held: Any) -> Tree:
    """`value`, which is a linear map of the operand. `back` is its transpose."""
    return value


def _known_forward(back: Any, shapes: Tree, value: Tree, operand: Tree, held: Any) -> Tree:
    return value, held


def _known_backward(back: Callable[..., Tree], shapes: Tree, held: Any, change: Tree) -> Tree:
    return None, back(shapes, held, change), None


_known.defvjp(_known_forward, _known_backward)


def _from_system(function: Callable[..., Array], shape: Tree, held: Any, change: Tree) -> Array:
    corner, diagonal_blocks = change
    parts = [
        (jax.numpy.concatenate([own, *ups], axis=2), rest) for own, ups, rest in diagonal_blocks
    ]
    return _natively(function, shape, held, corner, *jax.tree.leaves(parts))


def _from_eta(shapes: Tree, held: Any, change: Array) -> Tree:
    diagonal_blocks = (
        _natively(functools.partial(_to_tier, i), shape, held, change)
        for i, shape in enumerate(shapes[1:])
    )
    return _natively(_to_dense, shapes[0], held, change), tuple(diagonal_blocks)


@pytree
class _Expansion:
    """`Equations` at a mode, for a trace that NumPy will replay."""

    known: System
    point: Point
    tangents: Tangents
    picks: Annotated[Array, "own params"] | None  # takes the family's own roots from all
    gram: Annotated[Array, "own"] | None
    lean: Annotated[Array, "dense+1 params"] | None
    ridge: Annotated[Array, "dense+1"]
    constant: Scalar
    unpenalized_log_det: Scalar
    size: Scalar
    held: _Held
    exposed: System | None  # for GCV, as is the family
    family: Family | None

    def axes(self) -> Tree:
        system = self.known.axes()
        if system is None:
            return None
        diagonal_blocks = [f"groups{i} width{i}" for i in range(len(self.known.diagonal_blocks))]
        terms, in_eta, in_own = self.tangents
        named = [
            system,
            ("rows", "dense", diagonal_blocks, "dense", diagonal_blocks),
            jax.tree.map(lambda _: "rows", (terms, in_eta)),
            jax.tree.map(lambda _: "own rows", in_own),
            None if self.gram is None else ("own params", "own"),
            None if self.lean is None else "dense params",
            ("dense", "", "", "", ""),
        ]
        return named, self.exposed and system

    def penalties(self, cov_params: Array) -> Array:
        return cov_params

    def tilt(self, cov_params: Array) -> Scalar:
        return 0.0 if self.lean is None else self.lean @ cov_params

    def terms(self, eta: Array, cov_params: Array, gcv: bool = False) -> RowTerms:
        terms, in_eta, in_own = self.tangents
        if eta is not self.point.eta:
            change = eta - self.point.eta
            terms = jax.tree.map(lambda value, slope: value + slope * change, terms, in_eta)
        if self.picks is None or self.gram is None:
            return terms
        moved = self.picks @ cov_params - self.gram
        return jax.tree.map(lambda value, slopes: value + moved @ slopes, terms, in_own)

    def eta(self, dense: Array, diagonal_blocks: tuple[Array, ...]) -> Array:
        shapes = tuple(own.shape for own in (dense, *diagonal_blocks))
        return _known(_from_eta, shapes, self.point.eta, (dense, diagonal_blocks), self.held)

    def system(self, weights: Array, pulls: Array | None = None) -> System:
        """With `pulls`, the weights must be those of the mode."""
        system, moving = self.known, weights if pulls is None else pulls
        back = functools.partial(_from_system, _to_weights if pulls is None else _to_pulls)
        value = (
            system.dense_block,
            [
                (diagonal_block.gram, diagonal_block.ups, diagonal_block.rest)
                for diagonal_block in system.diagonal_blocks
            ],
        )
        corner, parts = _known(back, moving.shape, value, moving, self.held)
        diagonal_blocks = tuple(
            diagonal_block._replace(gram=own, ups=ups, rest=rest)
            for diagonal_block, (own, ups, rest) in zip(system.diagonal_blocks, parts, strict=True)
        )
        return dataclasses.replace(system, dense_block=corner, diagonal_blocks=diagonal_blocks)

    def gcv_system(self) -> System:
        assert self.exposed is not None
        return self.exposed

    def deviance(self, criterion: Criterion, cov_params: Array) -> Array:
        step = newton_point(self, cov_params, self.point.eta, self.tangents.terms.weight)
        found = jax.tree.map(
            lambda known, own: known + (own - stop_gradient(own)),
            self.point.coefficients,
            step.coefficients,
        )
        terms = self.terms(step.eta, cov_params)
        score = laplace_score(self, criterion, cov_params, found, terms, self.system(terms.weight))
        return laplace_deviance(criterion, score, self.size)


class _Line(NamedTuple):
    """The deviance itself to first order, as devices have found it."""

    cov_params: Annotated[Array, "params"]
    value: Array
    slope: Annotated[Array, "params"]

    def axes(self) -> Tree:
        return "params", "", "params"

    def deviance(self, criterion: Criterion, cov_params: Array) -> Array:
        return self.value + (self.slope * (cov_params - self.cov_params)).sum()


Nearby: TypeAlias = _Expansion | _Line


@quick_jit
@jax.value_and_grad
def _with_slope(cov_params: Array, inner: Inner, criterion: Criterion, mode: Mode) -> Array:
    eta, found = moving_point(inner, cov_params, mode)
    terms = inner.terms(eta, cov_params, isinstance(criterion, GCV))
    score = laplace_score(inner, criterion, cov_params, found, terms, inner.system(terms.weight))
    return laplace_deviance(criterion, score, inner.size)


def make_nearby(
    inner: Inner, criterion: Criterion, cov_params: Array, mode: Mode, exposed: System | None
) -> Nearby:
    """`exposed` is the problem's exposure, if the criterion is GCV."""
    if not isinstance(inner.columns, Columns):
        return _Line(cov_params, *fetched(_with_slope(cov_params, inner, criterion, mode)))
    gcv, own = isinstance(criterion, GCV), inner.family_params(cov_params)
    eta = inner.base + mode.point.eta
    return _Expansion(
        inner.system_of(mode.sums),
        mode.point,
        row_tangents(inner.family, eta, inner.outcomes, own, gcv),
        inner.family_params(np.eye(len(cov_params))) if len(own) else None,
        own if len(own) else None,
        None if inner.lean is None else np.asarray(inner.tilt(np.eye(len(cov_params)))),
        inner.ridge,
        inner.constant,
        inner.unpenalized_log_det,
        inner.size if gcv else 1.0,
        _Held(inner.columns),
        exposed,
        inner.family if gcv else None,
    )
