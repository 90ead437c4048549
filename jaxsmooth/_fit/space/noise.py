"""The blocks of a noise model: its correlation, and the slopes of the log of its sd."""

import math
from collections.abc import Sequence

import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or, stop_gradient
from jaxsmooth._fit.space.block import Block, Traits
from jaxsmooth._fit.space.serial import serial_block
from jaxsmooth._fit.space.transforms import Affine
from jaxsmooth._model.noise.covariance import Noise, VarianceTerm
from jaxsmooth._optimize.box import Role

_SD_BOUND = math.log(1e5)  # of the ratio of two rows' sds, whose square is that of their weights

_LOG_SD = Traits("log_sd", Role.REGULAR, Affine, of_noise=True)


def _log_sd_block(terms: Sequence[VarianceTerm]) -> Block:
    """A unit of u moves the log sd by 1 across a column's span. A constant column is held."""
    spans = namespace(terms).concatenate([term.span + np.zeros(term.size) for term in terms])
    spans = stop_gradient(spans)
    return Block(_LOG_SD, unit=1 / positive_or(spans), upper=_SD_BOUND * (spans > 0))


def noise_blocks(noise: Noise) -> list[Block]:
    """The blocks, in the order of `noise.values`."""
    blocks = []
    if noise.spacing is not None:
        blocks.append(serial_block(noise.spacing, noise.length))
    if noise.variance_terms:
        blocks.append(_log_sd_block(noise.variance_terms))
    return blocks
