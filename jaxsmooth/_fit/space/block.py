"""A block of parameters: all that the search needs to know about some parameters of one kind.

To add a kind of parameter, give it a field in `Params` and in `Counts`, declare its `Traits`, and
build its `Block` beside those of the smooths, the noise or the family. Unless one of the transforms
fits it, also write a `Transform`. `Space` needs no change.
"""

import dataclasses
from typing import Annotated, NamedTuple

from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._fit.space.transforms import Transform
from jaxsmooth._model.noise.series import Spacing
from jaxsmooth._optimize.box import Role


@dataclasses.dataclass(frozen=True, eq=False)
class Traits:
    """What holds for a kind of parameter, whatever the data. Each is a constant of its module."""

    kind: str  # the field of `Params`
    role: Role
    transform: type[Transform]
    limit_at_zero: bool = False  # whether u = 0 is a simpler model, at which a fit may end
    in_factor: bool = False  # whether it is an entry of the relative covariance factor L
    of_noise: bool = False  # whether the noise is undetermined if the data cannot move it


class Block(NamedTuple):
    """Some parameters of one kind, with their units and ranges for one data set.

    The transform maps u to `origin + unit f(u)`. A search keeps to `|u| <= upper`, so an `upper` of
    zero holds a parameter that the data cannot inform. It starts from scans between zero and `top`.
    A parameter whose `top` is zero starts at its `origin`.

    Where the criterion is even in u, a positive power p says that it is nearly quadratic in
    `cosh(u)^-p`. With power zero, Newton's steps are straight in u itself.
    """

    traits: Traits
    unit: Annotated[Array, "params"]
    upper: Annotated[Array, "params"]
    top: Annotated[Array, "params"] | None = None  # zero by default, as are the next two
    origin: Annotated[Array, "params"] | None = None
    powers: tuple[float, ...] | None = None
    cut: Flag | None = None  # whether rounding error ends a range short of values that matter
    rows: tuple[int, ...] = ()  # for each entry below a diagonal, the variance of its row
    spacing: Spacing | None = None  # the distances between the rows, if the transform needs them
    factor_scale: Array | None = None  # by which the transform multiplies L, at the current values
