"""A system at any noise parameters, as a weighted sum of layers, at a cost free of n."""

import dataclasses
from typing import Annotated, NamedTuple

import jax
import numpy as np

from jaxsmooth._core.linalg import combine
from jaxsmooth._core.types import Array, Tree
from jaxsmooth._equations.system import System, build_system, find_turns
from jaxsmooth._moments.design import Design
from jaxsmooth._moments.layers import Couplings, Layers
from jaxsmooth._moments.moments import Moments


def _linear(system: System) -> Tree:
    """All of a system that is linear in its moments."""
    return system.corner, [(tier.own, tier.rest, tier.ups) for tier in system.tiers]


class LayeredSystem(NamedTuple):
    like: System  # at some noise parameters; the layers have its turns and its scale
    log_det: Array  # that of the couplings there
    couplings: Couplings  # in terms of all the roots
    stacks: tuple[Annotated[Array, "layers _"], ...]  # each leaf of `_linear`, flat

    def at(self, roots: Array) -> System:
        like, (weights, log_det) = self.like, self.couplings.weights(roots)
        leaves, structure = jax.tree.flatten(_linear(like))
        pairs = zip(self.stacks, leaves, strict=True)
        sums = [combine(weights[None], stack)[0].reshape(leaf.shape) for stack, leaf in pairs]
        corner, parts = jax.tree.unflatten(structure, sums)
        tiers = tuple(
            tier._replace(own=own, rest=rest, ups=ups)
            for tier, (own, rest, ups) in zip(like.tiers, parts, strict=True)
        )
        base, change = like.base, log_det - self.log_det
        base = base._replace(
            log_det=base.log_det + change, noise_log_det=base.noise_log_det + change
        )
        return dataclasses.replace(like, corner=corner, tiers=tiers, base=base)

    def axes(self) -> Tree:
        system = self.like.axes()
        if system is None:
            return None
        flat = ["dense*dense"]
        for i in range(len(self.like.tiers)):
            others = [f"width{i}", "dense", *(f"width{j}" for j in range(i + 1, len(system[2])))]
            flat += [f"groups{i}*width{i}*{other}" for other in others]
        couplings = "params", "layers params", "layers params", "layers", "layers"
        return system, "", couplings, [f"layers {own}" for own in flat]


def layered_system(design: Design, moments: Moments, layers: Layers) -> LayeredSystem:
    """`moments` are the layers' sum under the design's noise. For NumPy arrays only."""
    turns = find_turns(design, moments)
    like = build_system(design, moments, turns)
    systems = [build_system(design, own, turns, like.scale) for own in layers.moments]
    stacks = zip(*(jax.tree.leaves(_linear(own)) for own in systems), strict=True)
    (serial, own, other, gaps, pairs), before = layers.couplings, design.counts.before_noise
    own, other = (np.pad(side, ((0, 0), (before, 0))) for side in (own, other))
    couplings = Couplings(np.pad(serial, (before, 0)), own, other, gaps, pairs)
    flat = tuple(np.stack(stack).reshape(len(systems), -1) for stack in stacks)
    return LayeredSystem(like, moments.noise_log_det, couplings, flat)
