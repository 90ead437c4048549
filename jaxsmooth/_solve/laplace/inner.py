"""The inner problem: a family's rows, from which the mode is found at any covariance parameters.

It is inner to the search over those parameters, and holds all that the Newton steps share.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Annotated, Any, Concatenate, ParamSpec, Protocol, TypeVar

import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or, stop_gradient
from jaxsmooth._backend.compile import quick_jit
from jaxsmooth._backend.host.devices import Devices
from jaxsmooth._backend.host.transfers import Resident, fetched
from jaxsmooth._backend.progress import tick
from jaxsmooth._backend.tree import pytree
from jaxsmooth._backend.types import Array, Scalar
from jaxsmooth._model.design import Design, Rows
from jaxsmooth._model.families.family import Family, Outcomes
from jaxsmooth._model.families.terms import RowTerms, row_log_densities, row_terms
from jaxsmooth._model.params import split
from jaxsmooth._solve.equations.system import Overlap, System, Turn, build_system
from jaxsmooth._solve.laplace.columns import Columns, make_columns
from jaxsmooth._solve.products.accumulate import Sums
from jaxsmooth._solve.products.cross_products import CrossProducts, make_cross_products
from jaxsmooth._solve.products.overlap import with_overlap
from jaxsmooth._solve.products.pilot import Pilot, run_pilot
from jaxsmooth._solve.products.whitened import white_log_det

_P = ParamSpec("_P")
_R = TypeVar("_R")

# A separated response has no mode. So the unpenalised columns get a ridge penalty, a share of the
# rows' information. Random effects can leave them far less than that, so its total is capped too.
_RIDGE = 1e-9
_MOST_RIDGE = 2e-5


class Equations(Protocol):
    """What a Newton step and a criterion need. Here eta is less the problem's `base`."""

    @property
    def family(self) -> Family | None: ...
    @property
    def ridge(self) -> Annotated[Array, "dense+1"]: ...
    @property
    def constant(self) -> Scalar: ...
    @property
    def unpenalized_log_det(self) -> Scalar: ...
    @property
    def size(self) -> Scalar: ...

    def penalties(self, cov_params: Array) -> Array: ...
    def tilt(self, cov_params: Array) -> Scalar: ...
    def terms(self, eta: Array, cov_params: Array, gcv: bool = False) -> RowTerms: ...
    def eta(self, dense: Array, diagonal_blocks: tuple[Array, ...]) -> Annotated[Array, "rows"]: ...
    def system(self, weights: Array, side: Array | None = None) -> System: ...
    def gcv_system(self) -> System: ...


@pytree
class Inner:
    """A model with a family, and its rows.

    With `lean`, the parameters end in ML's tilts. That matrix turns them into a linear term in the
    coefficients, as `tilts.py` describes.
    """

    design: Design
    rows: Rows
    pilot: Pilot
    columns: Columns
    base: Annotated[Array, "rows"]  # the offset, and the best constant
    constant: Scalar  # of the log likelihood
    unpenalized_log_det: Array
    first_family_params: Array  # the family's parameters at that constant
    first_log_density: Array  # and the sum of its log densities there
    typical: Array  # the weight of a row there
    ridge: Annotated[Array, "dense+1"]
    lean: Annotated[Array, "dense+1 tilts"] | None = None
    given: Array | None = None  # parameters that are not tuned, and come before the tilts

    @property
    def family(self) -> Family:
        assert self.design.family is not None
        return self.design.family

    @property
    def outcomes(self) -> Outcomes:
        return outcomes_of(self.rows)

    @property
    def size(self) -> Scalar:
        family = self.family
        return self.pilot.n if family.gcv is None else family.gcv.size(self.outcomes)

    @property
    def is_sent(self) -> bool:
        """Whether it is a NumPy problem whose rows and columns are on devices."""
        return isinstance(self.columns, Resident)

    def on_devices(self, devices: Devices) -> "Inner":
        if not self.is_sent:
            return self
        rows, columns, base = devices.shard((self.rows, self.columns, self.base))
        return dataclasses.replace(self, rows=rows, columns=columns, base=base)

    def penalties(self, cov_params: Array) -> Array:
        """The parameters without any tilts."""
        return cov_params[: self.design.n_params]

    def family_params(self, cov_params: Array) -> Array:
        return cov_params[self.design.counts.before_family : self.design.n_params]

    def tilt(self, cov_params: Array) -> Scalar:
        """The linear term in ML's unpenalised coefficients, to which smooths add their overlap."""
        if self.lean is None:
            return 0.0
        tilt = self.lean @ cov_params[self.design.n_params :]
        overlap = Overlap.of(self.design)
        return tilt if overlap is None else tilt + overlap.shares.T @ (overlap.picks @ tilt)

    def for_ml(self) -> "Inner":
        """The problem with the design's `overlap`, in which each trial counts as a row."""
        counts = self.family.observations(self.outcomes)
        rows = self.rows._replace(weights=counts + namespace(self).zeros(len(self.rows.y)))
        return dataclasses.replace(self, design=with_overlap(self.design, rows))

    def whole(self, cov_params: Array) -> Array:
        """All the parameters, from those that a search moves."""
        if self.given is None:
            return cov_params
        return namespace(self.given, cov_params).concatenate([self.given, cov_params])

    def at(self, cov_params: Array) -> "Inner":
        """The problem at the theta of these parameters."""
        if not self.design.theta_bases:
            return self
        design = self.design.at(split(self.design.counts, cov_params).theta)
        moved = dataclasses.replace(
            self,
            design=design,
            columns=make_columns(design, self.rows),
            unpenalized_log_det=white_log_det(design, self.rows),
        )
        return moved if design.overlap is None else moved.for_ml()

    def terms(self, eta: Array, cov_params: Array, gcv: bool = False) -> RowTerms:
        family_params = self.family_params(cov_params)
        return row_terms(self.family, self.base + eta, self.outcomes, family_params, gcv)

    def base_log_density(self, cov_params: Array) -> Array:
        if not len(self.first_family_params):
            return self.first_log_density
        family_params = self.family_params(cov_params)
        return row_log_densities(self.family, self.base, self.outcomes, family_params).sum()

    def eta(self, dense: Array, diagonal_blocks: tuple[Array, ...]) -> Array:
        return self.columns.times(dense, diagonal_blocks)

    def system_of(self, sums: Sums) -> System:
        """The equations of a Newton step, which need neither y'Wy nor any turn."""
        zero = np.zeros(())
        cross_products = CrossProducts(
            sums.gram, sums.xy, zero, sums.diagonal_blocks, self.pilot, zero, zero, zero
        )
        turns = [Turn()] * len(sums.diagonal_blocks)
        return build_system(self.design, cross_products, turns, scale=np.ones(()))

    def system(self, weights: Array, side: Array | None = None) -> System:
        return self.system_of(self.columns.sums(weights, side))

    def gcv_system(self) -> System:
        assert self.family.gcv is not None
        return self.system(self.family.gcv.gcv_weights(self.outcomes))

    def cross_products(self, sums: Sums, yy: Array) -> CrossProducts:
        """Those of the working model, with the ridge."""
        ridge = self.ridge[:-1] * np.eye(self.design.n_dense)
        return make_cross_products(
            self.design, sums.gram + ridge, sums.xy, yy, sums.diagonal_blocks, self.pilot
        )


def beside_the_rows(
    back: Callable[[Any], Any] = fetched,
) -> Callable[[Callable[Concatenate[Inner, _P], _R]], Callable[Concatenate[Inner, _P], _R]]:
    """A function of a problem runs on the devices if its rows are there.

    `back` then takes its results, and fetches those that the host needs.
    """

    def decorate(function: Callable[..., _R]) -> Callable[..., _R]:
        compiled = quick_jit(function)

        @functools.wraps(function)
        def call(inner: Inner, *others: Any) -> _R:
            if not inner.is_sent:
                return function(inner, *others)
            tick()
            return back(compiled(inner, *others))

        return call

    return decorate


def outcomes_of(rows: Rows) -> Outcomes:
    return Outcomes(rows.y, np.ones(()) if rows.weights is None else rows.weights)


def typical_weight(terms: RowTerms, outcomes: Outcomes) -> Array:
    """The mean size of a row's Newton weight, per unit of prior weight."""
    total = namespace(terms).abs(terms.weight).sum()
    return positive_or(total / positive_or(outcomes.total(1 + 0 * terms.weight)))


def make_inner(design: Design, rows: Rows, pilot: Pilot | None = None) -> Inner:
    """The problem. With a `pilot`, the design must already have its `mix`."""
    xp = namespace(design, rows)
    outcomes = outcomes_of(rows)
    assert design.family is not None
    offset = xp.zeros(len(rows.y))
    if rows.offset is not None:
        offset = offset + rows.offset
    constant = design.family.constant(outcomes)
    # The fit does not depend on where its search starts, so that needs no derivative.
    family, held_outcomes, held_offset = stop_gradient((design.family, outcomes, offset))
    level = family.level(held_outcomes, held_offset) if design.constant else xp.zeros(())
    if pilot is None:
        design, pilot = run_pilot(design, rows._replace(y=level + 0 * held_offset))
    eta = held_offset + level
    family_params = family.guess(held_outcomes, eta, 0.0, None)
    terms = row_terms(family, eta, held_outcomes, family_params)
    typical = typical_weight(terms, held_outcomes)
    count = positive_or(held_outcomes.total(1 + 0 * held_offset))
    most = _MOST_RIDGE if family.unitless else _MOST_RIDGE * xp.minimum(typical, 1.0)
    ridge = xp.minimum(_RIDGE * typical, most / count)
    # The columns are orthonormal, so this is zero. But its derivative in the data is not, and a
    # tuned theta moves it.
    unpenalized_log_det: Array = np.zeros(())
    if xp is not np or design.theta_bases:
        unpenalized_log_det = white_log_det(design, rows)
    return Inner(
        design=design,
        rows=rows,
        pilot=pilot,
        columns=make_columns(design, rows),
        base=offset + level,
        constant=constant,
        unpenalized_log_det=unpenalized_log_det,
        first_family_params=family_params,
        first_log_density=terms.log_density.sum(),
        typical=typical,
        ridge=ridge * xp.pad(~design.aliased, (design.first_unpenalized, 1)),
    )
