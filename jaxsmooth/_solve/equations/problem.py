"""A model with the sums of its data: all that a search or a solve starts from."""

import dataclasses
from typing import Annotated

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.host.devices import Devices
from jaxsmooth._backend.tree import pytree
from jaxsmooth._backend.types import Array
from jaxsmooth._model.design import Design, Rows
from jaxsmooth._model.params import split
from jaxsmooth._solve.criteria import ML, Criterion, SolutionCriterion
from jaxsmooth._solve.equations.estimates import Estimates, shifted, solve_system
from jaxsmooth._solve.equations.reduce import Forms
from jaxsmooth._solve.products.chunks import Source
from jaxsmooth._solve.products.collect import collect
from jaxsmooth._solve.products.cross_products import CrossProducts
from jaxsmooth._solve.products.layer_rows import LayerRows
from jaxsmooth._solve.products.layers import Layers, make_layers, traced_layers
from jaxsmooth._solve.products.overlap import with_overlap
from jaxsmooth._solve.products.pilot import run_pilot
from jaxsmooth._solve.products.whitened import whitened_cross_products


@pytree
class Problem:
    """A model with its data. `rows` is None for batches; `offset` is already off y.

    `layers` give the cross products at any noise parameters, without the rows.
    """

    design: Design
    cross_products: CrossProducts
    rows: Rows | None
    offset: Annotated[Array, "rows"] | None = None
    layers: Layers | None = None

    def at(self, theta: Array | None, noise: Array | None = None) -> "Problem":
        """The problem at `Design.at`, which takes a pass over the rows unless it has layers."""
        design = self.design.at(theta, noise)
        if design is self.design:
            return self
        log_det = None  # of the unpenalised columns' Gram matrix, which only theta moves
        if design.bases is self.design.bases:
            log_det = self.cross_products.unpenalized_log_det
        elif design.overlap is not None:
            assert self.rows is not None
            design = with_overlap(design, self.rows._replace(noise=None))
        if self.layers is not None:
            cross_products = self.layers.at(design, log_det)
        else:
            assert self.rows is not None
            pilot = self.cross_products.pilot
            cross_products = whitened_cross_products(design, self.rows, pilot, log_det)
        if not self.cross_products.is_sparse:  # dense cross products stay dense
            cross_products = cross_products.as_dense(design)
        return dataclasses.replace(self, design=design, cross_products=cross_products)

    def on_devices(self, devices: Devices) -> "Problem":
        if self.rows is None or namespace(self.rows) is not np:
            return self
        rows = self.rows.on_devices(devices)
        return dataclasses.replace(self, rows=rows, offset=devices.shard(self.offset))

    def at_cov_params(self, cov_params: Array) -> "Problem":
        counts = self.design.counts
        return self.at(split(counts, cov_params).theta, cov_params[counts.before_noise :])

    def solve(self, forms: Forms, cov_params: Array, criterion: Criterion) -> Estimates:
        """The solution, whose score is a user's criterion if that is given."""
        estimates = solve_system(
            self.design, self.cross_products, forms, cov_params, criterion, self.rows
        )
        estimates = shifted(estimates, self.offset)
        if isinstance(criterion, SolutionCriterion):
            return dataclasses.replace(estimates, score=criterion(estimates))
        return estimates


def make_problem(
    design: Design,
    source: Source,
    offset: Array | None = None,
    layered: bool = False,
    criterion: Criterion | None = None,
    layer_rows: LayerRows | None = None,
) -> Problem:
    """The problem at white noise, which is how a design must come.

    Batches with a noise model get layers. If `layered` and if those pay, so do NumPy rows, and
    traced ones whose `layer_rows` are known. If the `criterion` is ML, the design gets its overlap.
    """
    design, pilot = run_pilot(design, source)
    if isinstance(criterion, ML):
        design = with_overlap(design, source)
    rows = source if isinstance(source, Rows) else None
    layers = None
    if design.noise is not None and (layered or rows is None):
        if rows is None or namespace(design, rows) is np:
            layers = make_layers(design, source, pilot)
        elif layer_rows is not None:
            layers = traced_layers(design, rows, pilot, layer_rows)
    cross_products = collect(design, source, pilot) if layers is None else layers.at(design)
    return Problem(design, cross_products, rows, offset, layers)
