"""A system at any noise parameters, as a weighted sum of layers, at a cost free of n."""

import dataclasses
from typing import Annotated, NamedTuple

import jax
import numpy as np

from jaxsmooth._backend.linalg import combine
from jaxsmooth._backend.types import Array, Tree
from jaxsmooth._model.design import Design
from jaxsmooth._solve.equations.reduce import find_pools
from jaxsmooth._solve.equations.system import DiagonalBlock, System, build_system, find_turns
from jaxsmooth._solve.products.cross_products import CrossProducts
from jaxsmooth._solve.products.layers import Couplings, Layers


def _linear(system: System) -> Tree:
    """All of a system that is linear in its moments."""
    return system.dense_block, [
        (diagonal_block.gram, diagonal_block.rest, diagonal_block.ups)
        for diagonal_block in system.diagonal_blocks
    ]


class LayeredSystem(NamedTuple):
    like: System  # gives the shapes, and all but the `_linear` leaves at some noise parameters
    log_det: Array  # that of the couplings there
    couplings: Couplings  # in terms of all the roots
    stacks: tuple[Annotated[Array, "layers _"], ...]  # each leaf of `_linear`, flat

    def at(self, cov_params: Array) -> System:
        like, (weights, log_det) = self.like, self.couplings.weights(cov_params)
        leaves, structure = jax.tree.flatten(_linear(like))
        pairs = zip(self.stacks, leaves, strict=True)
        sums = [combine(weights[None], stack)[0].reshape(leaf.shape) for stack, leaf in pairs]
        corner, parts = jax.tree.unflatten(structure, sums)
        diagonal_blocks = tuple(
            diagonal_block._replace(gram=own, rest=rest, ups=ups)
            for diagonal_block, (own, rest, ups) in zip(like.diagonal_blocks, parts, strict=True)
        )
        base, change = like.base, log_det - self.log_det
        base = base._replace(
            log_det=base.log_det + change, noise_log_det=base.noise_log_det + change
        )
        return dataclasses.replace(
            like, dense_block=corner, diagonal_blocks=diagonal_blocks, base=base
        )

    def axes(self) -> Tree:
        system = self.like.axes()
        if system is None:
            return None
        flat = ["dense*dense"]
        for i in range(len(self.like.diagonal_blocks)):
            others = [f"width{i}", "dense", *(f"width{j}" for j in range(i + 1, len(system[2])))]
            flat += [f"groups{i}*width{i}*{other}" for other in others]
        couplings = "params", "layers params", "layers params", "layers", "layers", "layers"
        return system, "", couplings, [f"layers {own}" for own in flat]


def _pooled(systems: list[System]) -> list[System]:
    """The systems with fewer groups in their one tier.

    Of groups with equal gains only the sum of the outer products of their rows counts, over all the
    systems side by side. A triangular factor has the same sum.
    """
    if len(systems[0].diagonal_blocks) != 1:
        return systems
    first, *_ = diagonal_blocks = [system.diagonal_blocks[0] for system in systems]
    rest = np.stack(
        [
            diagonal_block.rest
            for diagonal_block in diagonal_blocks
            if diagonal_block.rest is not None
        ],
        axis=1,
    )
    (order, edges), size = (
        find_pools(first, *(diagonal_block.gram for diagonal_block in diagonal_blocks)),
        rest[0].size,
    )
    if 2 * np.minimum(np.diff(edges), size).sum() > len(rest):
        return systems
    groups, counts, rows = [], [], []
    for pool in np.split(order, edges[1:-1]):
        own = rest[pool].reshape(len(pool), size)
        rows.append(np.linalg.qr(own, "r") if len(pool) > size else own)
        groups.append(pool[: len(rows[-1])])
        counts.append(np.full(len(rows[-1]), len(pool) / len(rows[-1])))
    kept, fewer = np.concatenate(groups), np.concatenate(rows).reshape(-1, *rest.shape[1:])
    places = first.places if len(first.places) == 1 else first.places[kept]
    turn = None if first.turn is None else first.turn[kept]
    like = DiagonalBlock(first.gram, places, multiplicity=np.concatenate(counts), turn=turn)
    return [
        dataclasses.replace(
            system,
            diagonal_blocks=(like._replace(gram=diagonal_block.gram[kept], rest=fewer[:, i]),),
        )
        for i, (system, diagonal_block) in enumerate(zip(systems, diagonal_blocks, strict=True))
    ]


def layered_system(design: Design, cross_products: CrossProducts, layers: Layers) -> LayeredSystem:
    """`moments` are the layers' sum under the design's noise. For NumPy arrays only."""
    turns = find_turns(design, cross_products)
    like = build_system(design, cross_products, turns)
    systems = _pooled(
        [build_system(design, own, turns, like.scale) for own in layers.cross_products]
    )
    like = dataclasses.replace(like, diagonal_blocks=systems[0].diagonal_blocks)
    stacks = zip(*(jax.tree.leaves(_linear(own)) for own in systems), strict=True)
    couplings = layers.couplings
    before = design.counts.before_noise
    couplings = couplings._replace(
        serial=np.pad(couplings.serial, (before, 0)),
        own=np.pad(couplings.own, ((0, 0), (before, 0))),
        other=np.pad(couplings.other, ((0, 0), (before, 0))),
    )
    flat = tuple(np.stack(stack).reshape(len(systems), -1) for stack in stacks)
    return LayeredSystem(like, cross_products.noise_log_det, couplings, flat)
