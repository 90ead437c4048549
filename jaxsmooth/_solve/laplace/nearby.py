"""The gradient of a family's criterion at a mode that NumPy has found, without compiling.

The equations are expanded to first order around the mode. JAX differentiates the criterion through
that expansion, and a replay runs the gradient in NumPy. Whatever the rows give is known already, so
they are read only on the way back. The trace knows neither the bases nor the family, and serves
every size. If the rows are on devices, those find the gradient.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxsmooth._backend.arrays import stop_gradient
from jaxsmooth._backend.replay.native import native
from jaxsmooth._backend.tree import pytree
from jaxsmooth._backend.types import Array, Scalar, Tree
from jaxsmooth._model.families.family import Family
from jaxsmooth._model.families.terms import RowTerms, Tangents, row_tangents
from jaxsmooth._solve.criteria import GCV, Criterion
from jaxsmooth._solve.equations.system import System
from jaxsmooth._solve.laplace.columns import Columns
from jaxsmooth._solve.laplace.inner import Inner, beside_the_rows
from jaxsmooth._solve.laplace.mode import Mode, Point, newton_point
from jaxsmooth._solve.laplace.scores import deviance_at, mode_deviance
from jaxsmooth._solve.products.accumulate import Sums
from jaxsmooth._solve.products.cross_products import GroupSums


@dataclasses.dataclass(frozen=True)
class _Held:
    """Columns as one leaf, which only `native` opens."""

    columns: Columns


def _natively(function: Callable[..., Array], shape: Tree, held: Any, *changes: Array) -> Array:
    """`function(columns, *changes)` as a step of the trace that NumPy runs."""
    ranks = [change.ndim for change in changes]

    def call(held: _Held, *given: np.ndarray) -> np.ndarray:
        # A replay may give a change a first axis of one point, and then expects one back.
        pairs = zip(given, ranks, strict=True)
        plain = [change.reshape(change.shape[-rank:]) for change, rank in pairs]
        result = np.asarray(function(held.columns, *plain))
        has_points = sum(change.ndim for change in given) > sum(ranks)
        return result[None] if has_points else result

    return native(call, shape, held, *changes)


# The transposes of the linear maps of the rows. In the first two, each diagonal block gives two
# changes: of its products with the nested effects, side by side, and of its `rest`.


def _to_weights(columns: Columns, dense_block: Array, *by_block: Array) -> Array:
    pairs = zip(by_block[::2], by_block[1::2], strict=True)
    groups = tuple(GroupSums(within, rest[..., :-1], rest[..., -1]) for within, rest in pairs)
    return columns.quadratic(Sums(dense_block[:-1, :-1], dense_block[-1, :-1], groups))


def _to_side(columns: Columns, dense_block: Array, *by_block: Array) -> Array:
    nested = [rest[..., -1] for rest in by_block[1::2]]
    return columns.times(dense_block[-1] + dense_block[:, -1], nested)


def _to_dense(columns: Columns, change: Array) -> Array:
    return np.append(columns.dense_products(change), 0.0)


def _to_effects(position: int, columns: Columns, change: Array) -> Array:
    return columns.group_products(change, position)


def _from_system(function: Callable[..., Array], shape: Tree, held: Any, change: Tree) -> Array:
    dense_block, by_block = change
    parts = []
    for gram, rest, ups in by_block:
        parts += [jax.numpy.concatenate([gram, *ups], axis=2), rest]
    return _natively(function, shape, held, dense_block, *parts)


def _from_eta(shapes: Tree, held: Any, change: Array) -> Tree:
    dense = _natively(_to_dense, shapes[0], held, change)
    nested = tuple(
        _natively(functools.partial(_to_effects, position), shape, held, change)
        for position, shape in enumerate(shapes[1:])
    )
    return dense, nested


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _known(back: Callable[..., Tree], shapes: Tree, value: Tree, operand: Tree, held: Any) -> Tree:
    """`value`, which is a linear map of the operand. `back` is its transpose."""
    return value


def _known_forward(back: Any, shapes: Tree, value: Tree, operand: Tree, held: Any) -> Tree:
    return value, held


def _known_backward(back: Callable[..., Tree], shapes: Tree, held: Any, change: Tree) -> Tree:
    return None, back(shapes, held, change), None


_known.defvjp(_known_forward, _known_backward)


@pytree
class _Expansion:
    """`Equations` to first order around a mode, for a trace that NumPy will replay."""

    known: System  # at the mode
    point: Point
    tangents: Tangents
    picks: Annotated[Array, "family params"] | None  # takes the family's parameters from all
    family_params: Annotated[Array, "family"] | None  # at the mode
    lean: Annotated[Array, "dense+1 params"] | None
    ridge: Annotated[Array, "dense+1"]
    constant: Scalar
    unpenalized_log_det: Scalar
    size: Scalar
    held: _Held
    known_for_gcv: System | None
    family: Family | None  # only GCV needs it

    def axes(self) -> Tree:
        system = self.known.axes()
        if system is None:
            return None
        effects = [f"groups{i} width{i}" for i in range(len(self.known.diagonal_blocks))]
        terms, in_eta, in_params = self.tangents
        named = [
            system,
            ("rows", "dense", effects, "dense", effects),
            jax.tree.map(lambda _: "rows", (terms, in_eta)),
            jax.tree.map(lambda _: "family rows", in_params),
            None if self.family_params is None else ("family params", "family"),
            None if self.lean is None else "dense params",
            ("dense", "", "", "", ""),
        ]
        return named, self.known_for_gcv and system

    def penalties(self, cov_params: Array) -> Array:
        return cov_params

    def tilt(self, cov_params: Array) -> Scalar:
        return 0.0 if self.lean is None else self.lean @ cov_params

    def terms(self, eta: Array, cov_params: Array, gcv: bool = False) -> RowTerms:
        terms, in_eta, in_params = self.tangents
        if eta is not self.point.eta:
            change = eta - self.point.eta
            terms = jax.tree.map(lambda value, slope: value + slope * change, terms, in_eta)
        if self.picks is None or self.family_params is None:
            return terms
        moved = self.picks @ cov_params - self.family_params
        return jax.tree.map(lambda value, slopes: value + moved @ slopes, terms, in_params)

    def eta(self, dense: Array, diagonal_blocks: tuple[Array, ...]) -> Array:
        shapes = tuple(part.shape for part in (dense, *diagonal_blocks))
        return _known(_from_eta, shapes, self.point.eta, (dense, diagonal_blocks), self.held)

    def system(self, weights: Array, side: Array | None = None) -> System:
        """With a `side`, the weights must be those of the mode."""
        if side is None:
            moving = weights
            back = functools.partial(_from_system, _to_weights)
        else:
            moving = side
            back = functools.partial(_from_system, _to_side)
        linear_part = _known(back, moving.shape, self.known.linear_part(), moving, self.held)
        return self.known.with_linear_part(linear_part)

    def gcv_system(self) -> System:
        assert self.known_for_gcv is not None
        return self.known_for_gcv

    def deviance(self, criterion: Criterion, cov_params: Array) -> Array:
        # A Newton step from the mode has the mode's derivative. The values stay the known ones.
        step = newton_point(self, cov_params, self.point.eta, self.tangents.terms.weight)
        coefficients = jax.tree.map(
            lambda known, moved: known + (moved - stop_gradient(moved)),
            self.point.coefficients,
            step.coefficients,
        )
        return deviance_at(self, criterion, cov_params, Point(step.eta, coefficients))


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


@beside_the_rows()
def _line_at(inner: Inner, criterion: Criterion, cov_params: Array, mode: Mode) -> _Line:
    value, slope = jax.value_and_grad(mode_deviance, 2)(inner, criterion, cov_params, mode)
    return _Line(cov_params, value, slope)


def make_nearby(
    inner: Inner, criterion: Criterion, cov_params: Array, mode: Mode, gcv_system: System | None
) -> Nearby:
    """The deviance near these parameters. With GCV, `gcv_system` is that of the inner problem."""
    if inner.is_sent:
        return _line_at(inner, criterion, cov_params, mode)
    gcv = isinstance(criterion, GCV)
    family_params = inner.family_params(cov_params)
    has_params = len(family_params) > 0
    unit = np.eye(len(cov_params))
    eta = inner.base + mode.point.eta
    return _Expansion(
        known=inner.system_of(mode.sums),
        point=mode.point,
        tangents=row_tangents(inner.family, eta, inner.outcomes, family_params, gcv),
        picks=inner.family_params(unit) if has_params else None,
        family_params=family_params if has_params else None,
        lean=None if inner.lean is None else np.asarray(inner.tilt(unit)),
        ridge=inner.ridge,
        constant=inner.constant,
        unpenalized_log_det=inner.unpenalized_log_det,
        size=inner.size if gcv else 1.0,
        held=_Held(inner.columns),
        known_for_gcv=gcv_system,
        family=inner.family if gcv else None,
    )
