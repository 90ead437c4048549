"""The system at any noise parameters, as a weighted sum of layers, at a cost free of n.

`products/layers.py` says what the layers and their weights are.
"""

import dataclasses
import operator
from typing import Annotated, NamedTuple

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.linalg import combine
from jaxsmooth._backend.loops import over_stack
from jaxsmooth._backend.types import Array, Tree
from jaxsmooth._model.design import Design
from jaxsmooth._solve.equations.pools import pooled_layers
from jaxsmooth._solve.equations.system import System, build_system, find_turns
from jaxsmooth._solve.products.cross_products import CrossProducts
from jaxsmooth._solve.products.layer_rows import Couplings
from jaxsmooth._solve.products.layers import Layers


class LayeredSystem(NamedTuple):
    like: System  # at some noise parameters; it gives the shapes, and all but the `linear_part`
    log_det: Array  # log det Omega at those parameters
    couplings: Couplings  # in terms of all the covariance parameters
    stacks: tuple[Annotated[Array, "layers _"], ...]  # each leaf of the `linear_part`, flat

    def at(self, cov_params: Array) -> System:
        weights, log_det = self.couplings.weights(cov_params)
        leaves, structure = jax.tree.flatten(self.like.linear_part())
        pairs = zip(self.stacks, leaves, strict=True)
        sums = [combine(weights[None], stack)[0].reshape(leaf.shape) for stack, leaf in pairs]
        system = self.like.with_linear_part(jax.tree.unflatten(structure, sums))
        change = log_det - self.log_det
        base = system.base._replace(
            log_det=system.base.log_det + change, noise_log_det=system.base.noise_log_det + change
        )
        return dataclasses.replace(system, base=base)

    def axes(self) -> Tree:
        system = self.like.axes()
        if system is None:
            return None
        count = len(self.like.diagonal_blocks)
        flat = ["dense*dense"]
        for i in range(count):
            others = [f"width{i}", "dense", *(f"width{j}" for j in range(i + 1, count))]
            flat += [f"groups{i}*width{i}*{other}" for other in others]
        couplings = "params", "layers params", "layers params", "layers", "layers", "layers"
        return system, "", couplings, [f"layers {axis}" for axis in flat]


def layered_system(design: Design, cross_products: CrossProducts, layers: Layers) -> LayeredSystem:
    """`cross_products` are the layers' sum under the design's noise. NumPy also pools groups."""
    turns = find_turns(design, cross_products)
    like = build_system(design, cross_products, turns)
    count = len(layers.couplings.gaps)

    def system_of(sums: Tree) -> System:
        gram, xy, yy, diagonal_blocks = sums
        layer = dataclasses.replace(
            cross_products, gram=gram, xy=xy, yy=yy, diagonal_blocks=diagonal_blocks
        )
        return build_system(design, layer, turns, like.scale)

    if namespace(like, layers) is np:
        each = (jax.tree.map(operator.itemgetter((i, ...)), layers.sums) for i in range(count))
        systems = pooled_layers(list(map(system_of, each)))
        like = dataclasses.replace(like, diagonal_blocks=systems[0].diagonal_blocks)
        parts = jax.tree.map(lambda *xs: np.stack(xs), *(s.linear_part() for s in systems))
    else:
        parts = over_stack(lambda sums: system_of(sums).linear_part(), layers.sums)
    stacks = tuple(stack.reshape(count, -1) for stack in jax.tree.leaves(parts))
    couplings = layers.couplings.after(design.counts.before_noise)
    return LayeredSystem(like, cross_products.noise_log_det, couplings, stacks)
