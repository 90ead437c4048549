"""The inner problem: a family's rows, from which the mode is found at any roots."""

import dataclasses
from typing import Annotated, Protocol

import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or, stop_gradient
from jaxsmooth._backend.host.devices import Devices
from jaxsmooth._backend.tree import pytree
from jaxsmooth._backend.types import Array, Scalar
from jaxsmooth._model.design import Design, Rows
from jaxsmooth._model.families.family import CrossValidated, Family, Outcomes
from jaxsmooth._model.families.terms import RowTerms, row_log_densities, row_terms
from jaxsmooth._model.params import split
from jaxsmooth._solve.equations.system import Overlap, System, Turn, build_system
from jaxsmooth._solve.laplace.columns import Columns, ShardedColumns, Sums, make_columns
from jaxsmooth._solve.products.cross_products import CrossProducts, make_cross_products
from jaxsmooth._solve.products.overlap import with_overlap
from jaxsmooth._solve.products.pilot import Pilot, run_pilot
from jaxsmooth._solve.products.whitened import white_log_det

# A separated response has no mode. So the unpenalised columns get a ridge, a share of the rows'
# information. Random effects can leave them far less than that, so its total is capped too.
_RIDGE, _MOST_RIDGE = 1e-9, 2e-5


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
    def system(self, weights: Array, pulls: Array | None = None) -> System: ...
    def gcv_system(self) -> System: ...


@pytree
class Inner:
    """A model with a family, and its rows.

    With `lean`, the roots end in ML's tilts, which that matrix turns into a linear term.
    """

    design: Design
    rows: Rows
    pilot: Pilot
    columns: Columns | ShardedColumns
    base: Annotated[Array, "rows"]  # the offset, and the best constant
    constant: Scalar  # of the log likelihood
    unpenalized_log_det: Array
    first_family_params: Array  # the family's roots at that constant
    first_log_density: Array  # and the sum of its kernel there
    typical: Array  # the weight of a row there
    ridge: Annotated[Array, "dense+1"]
    lean: Annotated[Array, "dense+1 tilts"] | None = None
    given: Array | None = None  # roots that are not tuned, and come before the tilts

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
        return family.size(self.outcomes) if isinstance(family, CrossValidated) else self.pilot.n

    @property
    def devices(self) -> Devices | None:
        """Those that hold the columns of a NumPy problem."""
        return self.columns.devices if isinstance(self.columns, ShardedColumns) else None

    def on_devices(self, devices: Devices) -> "Inner":
        if not isinstance(kept := self.columns, ShardedColumns):
            return self
        base = devices.shard(self.base)
        return dataclasses.replace(self, rows=kept.rows, columns=kept.columns, base=base)

    def penalties(self, cov_params: Array) -> Array:
        return cov_params[: self.design.n_params]

    def family_params(self, cov_params: Array) -> Array:
        return cov_params[self.design.counts.before_family : self.design.n_params]

    def tilt(self, cov_params: Array) -> Scalar:
        """It is linear in ML's unpenalised coefficients, to which the bends add their overlap."""
        if self.lean is None:
            return 0.0
        tilt, overlap = self.lean @ cov_params[self.design.n_params :], Overlap.of(self.design)
        return tilt if overlap is None else tilt + overlap.shares.T @ (overlap.picks @ tilt)

    def for_ml(self) -> "Inner":
        """The problem with the design's `overlap`, in which each trial counts as a row."""
        counts = self.family.observations(self.outcomes)
        rows = self.rows._replace(weights=counts + namespace(self).zeros(len(self.rows.y)))
        return dataclasses.replace(self, design=with_overlap(self.design, rows))

    def whole(self, cov_params: Array) -> Array:
        """From the roots that a search moves."""
        if self.given is None:
            return cov_params
        return namespace(self.given, cov_params).concatenate([self.given, cov_params])

    def at(self, cov_params: Array) -> "Inner":
        """The problem at the theta of these roots."""
        if not self.design.theta_bases:
            return self
        design = self.design.at(split(self.design.counts, cov_params).theta)
        columns, log_det = make_columns(design, self.rows), white_log_det(design, self.rows)
        moved = dataclasses.replace(
            self, design=design, columns=columns, unpenalized_log_det=log_det
        )
        return moved if design.overlap is None else moved.for_ml()

    def terms(self, eta: Array, cov_params: Array, gcv: bool = False) -> RowTerms:
        return row_terms(
            self.family, self.base + eta, self.outcomes, self.family_params(cov_params), gcv
        )

    def base_log_density(self, cov_params: Array) -> Array:
        if not len(self.first_family_params):
            return self.first_log_density
        return row_log_densities(
            self.family, self.base, self.outcomes, self.family_params(cov_params)
        ).sum()

    def eta(self, dense: Array, diagonal_blocks: tuple[Array, ...]) -> Array:
        assert isinstance(self.columns, Columns)
        return self.columns.times(dense, diagonal_blocks)

    def system_of(self, sums: Sums) -> System:
        none, one = np.zeros(()), np.ones(())
        cross_products = CrossProducts(
            sums.gram, sums.xy, none, sums.diagonal_blocks, self.pilot, none, none, none
        )
        return build_system(self.design, cross_products, [Turn()] * len(sums.diagonal_blocks), one)

    def system(self, weights: Array, pulls: Array | None = None) -> System:
        return self.system_of(self.columns.sums(weights, pulls))

    def gcv_system(self) -> System:
        assert isinstance(self.family, CrossValidated)
        return self.system(self.family.gcv_weights(self.outcomes))

    def cross_products(self, sums: Sums, yy: Array) -> CrossProducts:
        """Those of the working model, with the ridge."""
        ridge = self.ridge[:-1] * np.eye(self.design.n_dense)
        return make_cross_products(
            self.design, sums.gram + ridge, sums.xy, yy, sums.diagonal_blocks, self.pilot
        )


def outcomes_of(rows: Rows) -> Outcomes:
    return Outcomes(rows.y, np.ones(()) if rows.weights is None else rows.weights)


def typical_weight(terms: RowTerms, outcomes: Outcomes) -> Array:
    """Per unit of prior weight."""
    total = namespace(terms).abs(terms.weight).sum()
    return positive_or(total / positive_or(outcomes.total(1 + 0 * terms.weight)))


def make_inner(design: Design, rows: Rows, pilot: Pilot | None = None) -> Inner:
    """The problem. With a `pilot`, the design must already have its `mix`."""
    xp, outcomes = namespace(design, rows), outcomes_of(rows)
    assert design.family is not None
    offset = xp.zeros(len(rows.y)) + (0.0 if rows.offset is None else rows.offset)
    constant = design.family.constant(outcomes)
    # The fit does not depend on where its search starts, so that needs no derivative.
    family, held, steady = stop_gradient((design.family, outcomes, offset))
    level = family.level(held, steady) if design.constant else xp.zeros(())
    if pilot is None:
        design, pilot = run_pilot(design, rows._replace(y=level + 0 * steady))
    own = family.guess(held, steady + level, 0.0, None)
    terms = row_terms(family, steady + level, held, own)
    typical, count = typical_weight(terms, held), positive_or(held.total(1 + 0 * steady))
    most = _MOST_RIDGE * (1.0 if family.unitless else xp.minimum(typical, 1.0))
    ridge = xp.minimum(_RIDGE * typical, most / count)
    return Inner(
        design,
        rows,
        pilot,
        make_columns(design, rows),
        offset + level,
        constant,
        white_log_det(design, rows) if xp is not np or design.theta_bases else np.zeros(()),
        own,
        terms.log_density.sum(),
        typical,
        ridge * xp.pad(~design.aliased, (design.first_unpenalized, 1)),
    )
