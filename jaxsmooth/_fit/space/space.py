"""The coordinates u of a search: the concatenation of a model's blocks of parameters.

Nothing here depends on the kind of a parameter. What differs between kinds comes from the traits
and the transform of each block.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array, Flag, Scalar
from jaxsmooth._fit.space.block import Block, Traits
from jaxsmooth._fit.space.transforms import AT_ZERO, Affine, Chart, Transform
from jaxsmooth._model.design import Hold
from jaxsmooth._model.kinds import Counts
from jaxsmooth._model.noise.series import Spacing
from jaxsmooth._model.params import Params, split
from jaxsmooth._optimize.box import Role

_NEAR_BOUND = 1e-6  # within this distance of its bound, a coordinate is on it


def _concatenated(xp: Any, blocks: Sequence[Block], field: str) -> Array:
    """One field of all the blocks, with zeros for those that leave it out."""
    if not blocks:
        return xp.zeros(0)
    parts = []
    for block in blocks:
        part = getattr(block, field)
        parts.append(np.zeros(len(block.unit)) if part is None else part)
    return xp.concatenate(parts)


@pytree
class Space:
    """The box `|u| <= upper`. The fields that a `Block` has too are described there.

    A space passes through `jit`, `vmap`, loops and a derivative rule. The last needs every leaf to
    be a float, so `cut`, `endless` and `unseen` are 1.0 or 0.0.
    """

    unit: Annotated[Array, "params"]
    origin: Annotated[Array, "params"]
    upper: Annotated[Array, "params"]
    top: Annotated[Array, "params"]
    cut: Array
    endless: Annotated[Array, "params"]  # whether the criterion falls all the way to infinity
    unseen: Scalar  # whether the criterion is flat in a direction that moves a noise parameter
    spacing: Spacing | None  # only the transforms read it
    blocks: tuple[tuple[Traits, int], ...] = static()  # the traits and the size of each
    powers: tuple[float, ...] = static()
    rows: tuple[int, ...] = static()
    held: tuple[int, ...] = static(default=())  # the coordinates that stay at their `origin`
    stepwise: bool = static(default=False)  # as in `Hold`

    @classmethod
    def of(cls, blocks: Sequence[Block], active: Scalar, cut: Flag = False) -> "Space":
        """The space of these blocks, which come in the order of `cov_params`.

        Unless it is `active`, it is the single point zero. `cut` is as in a block, but for all.
        """
        xp = namespace(blocks, active, cut)
        blocks = [block for block in blocks if len(block.unit)]
        unit = _concatenated(xp, blocks, "unit")
        sizes = [len(block.unit) for block in blocks]
        powers: tuple[float, ...] = ()
        rows: tuple[int, ...] = ()
        spacing = None
        for block, size in zip(blocks, sizes, strict=True):
            powers += block.powers or (0.0,) * size
            rows += block.rows
            spacing = block.spacing or spacing
            if block.cut is not None:
                cut = cut | block.cut
            if block.factor_scale is not None:  # the transform multiplies it in again
                in_factor = np.repeat([other.traits.in_factor for other in blocks], sizes)
                unit = xp.where(in_factor, unit / block.factor_scale, unit)
        upper = active * _concatenated(xp, blocks, "upper")
        active_cut = xp.asarray(active * cut)
        return cls(
            unit=unit,
            origin=_concatenated(xp, blocks, "origin"),
            upper=upper,
            top=xp.minimum(_concatenated(xp, blocks, "top"), upper),
            cut=active_cut,
            endless=0 * upper,
            unseen=0 * active_cut,
            spacing=spacing,
            blocks=tuple((block.traits, len(block.unit)) for block in blocks),
            powers=powers,
            rows=rows,
        )

    # What each coordinate is.

    def _where(self, test: Callable[[Traits], bool]) -> Annotated[np.ndarray, "params"]:
        """Which coordinates have traits that pass the test."""
        flags = []
        for traits, size in self.blocks:
            flags += [test(traits)] * size
        return np.array(flags, bool)

    def _without_held(self, flags: np.ndarray) -> np.ndarray:
        if self.held:
            flags[list(self.held)] = False
        return flags

    def kind(self, *names: str) -> Annotated[np.ndarray, "params"]:
        """Which coordinates belong to these fields of `Params`."""
        return self._where(lambda traits: traits.kind in names)

    @property
    def roles(self) -> tuple[Role, ...]:
        """The role of each coordinate."""
        return tuple(traits.role for traits, size in self.blocks for _ in range(size))

    @functools.cached_property
    def counts(self) -> Counts:
        return Counts.total(Counts(**{traits.kind: size}) for traits, size in self.blocks)

    @property
    def signed(self) -> Annotated[Array, "params"]:
        """Which coordinates have a sign that matters by itself. For the noise it may be traced.

        A column of L gives the same covariance with either sign. So the sign of an entry below a
        diagonal matters only beside that of the diagonal, and is not counted here.
        """
        flags: Array = np.zeros(len(self.unit), bool)
        for transform in self._transforms:
            flags = transform.signed(flags)
        return flags

    @functools.cached_property
    def _transforms(self) -> list[Transform]:
        """One transform of each type in use, in the order in which a chart applies them.

        Beyond that they go by name, so that models with the same types share a trace.
        """
        types = [traits.transform for traits, size in self.blocks for _ in range(size)]
        for position in self.held:
            types[position] = Affine
        in_factor = self._where(lambda traits: traits.in_factor)
        if not self.stepwise:
            in_factor = self._without_held(in_factor)
        in_use = sorted(set(types), key=lambda form: (form.after_units, form.__name__))
        return [
            form(np.array([other is form for other in types]), in_factor, self.spacing)
            for form in in_use
        ]

    # Parts of the space.

    def only(self, movable: Array) -> "Space":
        """The space in which the other coordinates are held at zero."""
        return dataclasses.replace(self, upper=self.upper * movable, top=self.top * movable)

    def holding(self, held: np.ndarray, hold: Hold) -> "Space":
        """The space in which the parameters at the positions `held` keep their values in `hold`."""
        count = len(self.unit)
        is_held = np.isin(np.arange(count), held)
        origin = namespace(self, hold).where(is_held, hold.cov_params[:count], self.origin)
        return dataclasses.replace(
            self.only(~is_held), origin=origin, held=tuple(held.tolist()), stepwise=hold.stepwise
        )

    # From u to the covariance parameters, and back.

    @property
    def chart(self) -> Chart:
        return Chart.of(self._transforms, self.unit, self.origin)

    def cov_params(self, u: Array) -> Array:
        cov_params = self.chart.cov_params(u)
        for transform in self._transforms:
            cov_params = transform.exact(u, cov_params)
        return cov_params

    def place(
        self, cov_params: Annotated[Array, "points params"]
    ) -> Annotated[Array, "points params"]:
        """The nearest points of the box. Any theta must be held."""
        u = (cov_params - self.origin) / self.unit
        for transform in reversed(self._transforms):
            u = transform.inverted(cov_params, u)
        return namespace(self, cov_params).clip(u, -self.upper, self.upper)

    # The limits at the ends of each range.

    def at_zero(self, u: Array) -> Array:
        """Which parameters are at their limit zero, such as a variance that vanishes."""
        size = namespace(u).abs(u)
        near = size < AT_ZERO
        for transform in self._transforms:
            near = transform.near_zero(size, near)
        return self._without_held(self._where(lambda traits: traits.limit_at_zero)) & near

    def snapped(self, u: Array) -> Array:
        """u, with each coordinate that is as good as zero moved onto that limit."""
        zero = np.zeros(len(self.unit))
        for transform in self._transforms:
            zero = transform.zero(zero)
        return namespace(u).where(self.at_zero(u), zero, u)

    def interior(self, u: Array) -> Array:
        """Which coordinates are neither at zero nor on a bound."""
        return ~self.at_zero(u) & (namespace(u).abs(u) < self.upper - _NEAR_BOUND)

    def _on_bound(self, u: Array) -> Array:
        inside = namespace(u).abs(u) < self.upper - _NEAR_BOUND
        return ~self.at_zero(u) & ~inside & (self.upper > 0)

    def binds(self, u: Array, rank: Scalar) -> Array:
        """Whether the box may have decided where the search ended.

        `rank` is that of the unpenalised columns, on which it can depend whether a bound is a limit
        of the model itself.
        """
        bound = self._on_bound(u)
        for transform in self._transforms:
            bound = transform.binds(rank, bound)
        return bound.any() | (self.cut > 0)

    def undetermined(self, active: Array) -> Array:
        """Whether the data leave a parameter of the noise open."""
        immovable = self._where(lambda traits: traits.of_noise) & (self.upper == 0)
        return (active > 0) & (immovable.any() | (self.unseen > 0))

    def limits(self, u: Array) -> Params:
        """1 for a parameter at zero, -1 for one at its far limit or bound, and 0 for the rest."""
        far = self._on_bound(u) | (self.endless > 0)
        for transform in self._transforms:
            far = transform.at_far_limit(u, far)
        return split(self.counts, self.at_zero(u) * 1 - far)
