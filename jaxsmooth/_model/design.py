"""The model without its rows: which columns it has, and how its random effects are arranged.

The fixed part is a sum of *parts*, each a main effect or an interaction of some bases. The columns
of a part that share one lambda are a *piece*, and the rest of its columns are unpenalised.

The random effects that nest one in the next are eliminated from the equations group by group. The
others are called crossed, and are solved for together with the fixed part. Those *dense* columns
come in this order: the pieces, the crossed effects, the unpenalised columns.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Annotated, NamedTuple, cast

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace, row_products
from jaxsmooth._backend.bands import Band
from jaxsmooth._backend.compile import bounded_jit
from jaxsmooth._backend.host.devices import Devices, placed
from jaxsmooth._backend.linalg import diagonal_of
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array
from jaxsmooth._model.bases.cubic import CubicBasis
from jaxsmooth._model.bases.term import Basis, PenalizedBasis
from jaxsmooth._model.effects.grouping import Grouping, Membership
from jaxsmooth._model.families.family import Family
from jaxsmooth._model.kinds import Counts
from jaxsmooth._model.noise.covariance import Noise, NoiseRows
from jaxsmooth._model.noise.series import Series

# Sparse cross products pay from this many crossed columns on, and from this many multiplications
# in the dense elimination of the finest nested effect.
_LINKED_COLUMNS = 48
_LINKED = 30_000_000


class Rows(NamedTuple):
    """The data: an input for each basis, members for each grouping, the response and its weights.

    `noise` is what a noise model needs to know of the rows. Whitening replaces it with a `lag`.
    With a family, y may have several columns, and there may be an `offset`.
    """

    inputs: tuple[Array, ...]
    groups: tuple[Membership, ...]
    y: Annotated[Array, "rows ..."]
    weights: Annotated[Array, "rows"] | None = None
    noise: NoiseRows | None = None
    lag: "Lag | None" = None
    offset: Annotated[Array, "rows"] | None = None

    def on_devices(self, devices: Devices) -> "Rows":
        """NumPy rows, split among the devices. Padding rows have no weight and no predecessor."""
        if namespace(self) is not np:
            return self
        noise = self.noise
        if noise is not None:
            series = noise.series
            if series is not None:
                series = Series(devices.shard(series.previous), devices.shard(series.gaps, True))
            noise = NoiseRows(series, devices.shard(noise.inputs))
        weights = np.broadcast_to(1.0, len(self.y)) if self.weights is None else self.weights
        others = devices.shard(self._replace(weights=None, noise=None)._asdict())
        return Rows(**others)._replace(weights=devices.shard(weights, True), noise=noise)


class Lag(NamedTuple):
    """For each row, an earlier one in the same nested groups, and the multiple to subtract."""

    rows: Rows
    shares: Annotated[Array, "rows"]


class Piece(NamedTuple):
    """The columns under one lambda.

    They are products over the margins of a part. Each margin gives either its `penalized` functions
    or its unpenalised ones.
    """

    part: int
    penalized: tuple[bool, ...]
    size: int


def spans(sizes: Sequence[int], first: int = 0) -> list[slice]:
    """Consecutive slices of these sizes."""
    edges = itertools.accumulate(sizes, initial=first)
    return [slice(*pair) for pair in itertools.pairwise(edges)]


@pytree
class Hold:
    """Covariance parameters, of which a search keeps the lambdas that `Design.held` marks.

    With `stepwise` they are relative to the sd of the serial noise's innovations, not to sigma, and
    so move with phi.
    """

    cov_params: Annotated[Array, "params"]
    stepwise: bool = static(default=False)


@pytree
class Design:
    """The bases, their products, the random effects, the noise and the family.

    bases: one for each input.
    groupings: one for each random effect.
    parents: `parents[i]` gives each group of `nested[i]` its group in `nested[i + 1]`.
    parts: for each main effect or interaction, the positions of the bases that it multiplies.
    nested: the positions of the groupings that nest one in the next, the finest first.
    constant: whether the model has an intercept.
    mix: the matrix that makes the unpenalised columns orthonormal on the training rows.
    noise: its model, unless it is white.
    family: that of the response, unless it is Gaussian.
    fixed_df: empty, or for each basis the degrees of freedom that it must get, or None.
    hold: while a search runs, the lambdas that give those degrees of freedom.
    overlap: for ML, the coefficients of each penalised column on the orthonormal unpenalised ones.
    """

    bases: tuple[Basis, ...]
    groupings: tuple[Grouping, ...]
    parents: tuple[Array, ...]
    parts: tuple[tuple[int, ...], ...] = static()
    nested: tuple[int, ...] = static()
    constant: bool = static()
    mix: Annotated[Array, "unpenalized unpenalized"] | None = None
    noise: Noise | None = None
    family: Family | None = None
    fixed_df: tuple[float | None, ...] = static(default=())
    hold: Hold | None = None
    overlap: Annotated[Array, "unpenalized penalized"] | None = None

    @functools.cached_property
    def pieces(self) -> tuple[Piece, ...]:
        """The pieces, part by part. Within a part, the first margin's choice varies fastest."""
        pieces = []
        for index, part in enumerate(self.parts):
            for choices in itertools.product((False, True), repeat=len(part)):
                penalized = choices[::-1]
                size = math.prod(
                    self.bases[i].n_penalized if flag else self.bases[i].n_unpenalized
                    for i, flag in zip(part, penalized, strict=True)
                )
                if size and any(penalized):
                    pieces.append(Piece(index, penalized, size))
        return tuple(pieces)

    @property
    def held(self) -> Annotated[np.ndarray, "pieces"]:
        """Whether each lambda follows from `fixed_df`, and not from the criterion."""
        fixed = {i for i, df in enumerate(self.fixed_df) if df is not None}
        held = [not fixed.isdisjoint(self.margins(piece, True)) for piece in self.pieces]
        return np.array(held, bool)

    @functools.cached_property
    def unpenalized_parts(self) -> tuple[int, ...]:
        """The part of each unpenalised column; the constant is -1."""
        sizes = [math.prod(self.bases[i].n_unpenalized for i in part) for part in self.parts]
        parts = [index for index, size in enumerate(sizes) for _ in range(size)]
        return (-1,) * self.constant + tuple(parts)

    @property
    def crossed(self) -> tuple[int, ...]:
        """The positions of the groupings that are not nested. Their columns are dense."""
        return tuple(i for i in range(len(self.groupings)) if i not in self.nested)

    @property
    def n_penalized(self) -> int:
        return sum(piece.size for piece in self.pieces)

    @property
    def crossed_spans(self) -> dict[int, slice]:
        """By the position of each crossed grouping, its place among the dense columns."""
        sizes = [self.groupings[i].size for i in self.crossed]
        return dict(zip(self.crossed, spans(sizes, self.n_penalized), strict=True))

    @property
    def n_crossed(self) -> int:
        return sum(self.groupings[i].size for i in self.crossed)

    @property
    def crossed_are_grouped(self) -> bool:
        """Whether every crossed effect has several groups, and so is block diagonal by itself."""
        return all(self.groupings[i].n_groups > 1 for i in self.crossed)

    @functools.cached_property
    def first_unpenalized(self) -> int:
        return self.n_penalized + self.n_crossed

    @property
    def crossed_columns(self) -> slice:
        return slice(self.n_penalized, self.first_unpenalized)

    @property
    def n_dense(self) -> int:
        return self.first_unpenalized + len(self.unpenalized_parts)

    @property
    def rank(self) -> Array:
        """The number of unpenalised columns that are not aliased."""
        return (~self.aliased).sum(dtype=float)

    @property
    def spectral(self) -> bool:
        """Whether one eigendecomposition leaves little to do at each step of the search."""
        n_effects = sum(grouping.size for grouping in self.groupings)
        plain = self.noise is None and not self.nested
        return len(self.pieces) == 1 and n_effects <= self.n_penalized and plain

    @property
    def sparse_crossed(self) -> bool:
        """Whether on NumPy the finest nested effect has sparse products with the crossed ones."""
        if not self.nested or not self.crossed_are_grouped or self.n_crossed < _LINKED_COLUMNS:
            return False
        if self.noise is not None or self.family is not None:  # the products would keep changing
            return False
        return self.groupings[self.nested[0]].size * self.n_crossed**2 > _LINKED

    def bytes_needed(self, sparse: bool) -> int:
        """Roughly the peak memory of a fit, beyond the rows and any sparse cross products."""
        cells = sum(self.groupings[i].size for i in self.nested) * self.n_dense
        # A tuned theta is traced, and a trace has dense cross products.
        if sparse and self.sparse_crossed and not self.theta_bases:
            cells -= self.groupings[self.nested[0]].size * self.n_crossed
        return 8 * (20 * self.n_dense**2 + 6 * cells)

    @property
    def theta_bases(self) -> dict[int, CubicBasis]:
        """By position, the bases whose theta is a parameter."""
        bases = enumerate(self.bases)
        return {
            i: basis for i, basis in bases if isinstance(basis, CubicBasis) and basis.tunes_theta
        }

    @functools.cached_property
    def counts(self) -> Counts:
        """The number of parameters of each kind, over the smooths, effects, noise and family."""
        parts = [Counts(log_lambda=len(self.pieces), theta=len(self.theta_bases))]
        parts += [grouping.counts for grouping in self.groupings]
        if self.noise is not None:
            parts.append(self.noise.counts)
        if self.family is not None:
            parts.append(self.family.counts)
        return Counts.total(parts)

    @property
    def n_params(self) -> int:
        return sum(self.counts)

    @property
    def aliased(self) -> Array:
        """Which unpenalised columns the earlier ones span."""
        assert self.mix is not None
        return diagonal_of(self.mix) == 0

    def at(self, theta: Array | None, noise: Array | None = None) -> "Design":
        """The design at these values of the tuned thetas and of the noise parameters, if given."""
        design = self
        if self.noise is not None and noise is not None:
            design = dataclasses.replace(self, noise=self.noise.at(noise))
        if theta is None or not self.theta_bases:
            return design
        bases = list(self.bases)
        for position, (i, basis) in enumerate(self.theta_bases.items()):
            bases[i] = basis.on(basis.knots, theta[position], tune=True)
        return dataclasses.replace(design, bases=tuple(bases))

    @property
    def products_vary(self) -> bool:
        """Whether some parameters change the cross products."""
        return bool(self.theta_bases) or self.noise is not None

    @property
    def rereads_rows(self) -> bool:
        """Whether the criterion at other parameters needs the rows."""
        return self.products_vary or self.family is not None

    def margins(self, piece: Piece, penalized: bool) -> list[int]:
        """The positions of the bases that give a piece penalised functions, or unpenalised ones."""
        pairs = zip(self.parts[piece.part], piece.penalized, strict=True)
        return [i for i, flag in pairs if flag == penalized]

    def _unpenalized_factors(self, piece: Piece, inputs: Sequence[Array]) -> list[Array]:
        return [self.bases[i].unpenalized(inputs[i]) for i in self.margins(piece, False)]

    def _penalized_margins(self, piece: Piece) -> list[tuple[int, PenalizedBasis]]:
        return [(i, cast(PenalizedBasis, self.bases[i])) for i in self.margins(piece, True)]

    def log_units(self) -> Array:
        """For each piece, the log roughness of a unit vector of coefficients."""
        units = [
            sum(basis.log_unit for _, basis in self._penalized_margins(piece))
            for piece in self.pieces
        ]
        return namespace(self).asarray(units, float)

    def unpenalized(self, inputs: Sequence[Array], n: int) -> Annotated[Array, "rows unpenalized"]:
        """The unpenalised columns."""
        xp = namespace(self, inputs)
        by_basis = [basis.unpenalized(x) for basis, x in zip(self.bases, inputs, strict=True)]
        blocks = [xp.ones((n, int(self.constant)))]
        for part in self.parts:
            blocks.append(functools.reduce(row_products, [by_basis[i] for i in part]))
        if xp is np:  # column by column, which is much quicker for a tall matrix
            return np.concatenate([block.T for block in blocks]).T
        return xp.concatenate(blocks, axis=1)

    def mixed(self, inputs: Sequence[Array], n: int) -> Annotated[Array, "rows unpenalized"]:
        """The unpenalised columns, made orthonormal on the training rows."""
        assert self.mix is not None
        return self.unpenalized(inputs, n) @ self.mix

    def band(self, piece: Piece, inputs: Sequence[Array]) -> tuple[Band, Array | None]:
        """A piece's columns as `band @ transform`, with the band as narrow as the bases allow."""
        (first, leading), *others = self._penalized_margins(piece)
        band = leading.band(inputs[first])
        transform = leading.transform
        factors = [basis.penalized(inputs[i]) for i, basis in others]
        factors += self._unpenalized_factors(piece, inputs)
        if not factors:
            return band, transform
        factor = functools.reduce(row_products, factors)
        if band.start is None:
            return Band(row_products(band.times(transform), factor)), None
        width = factor.shape[1]
        widened = namespace(transform).kron(transform, np.eye(width))
        return Band(row_products(band.values, factor), band.start * width), widened

    def piece_columns(self, piece: Piece, inputs: Sequence[Array]) -> Array:
        """A piece's columns, as a dense matrix."""
        factors = [basis.penalized(inputs[i]) for i, basis in self._penalized_margins(piece)]
        factors += self._unpenalized_factors(piece, inputs)
        return functools.reduce(row_products, factors)

    def columns(
        self, inputs: Sequence[Array], only: Collection[int] | None = None, n: int | None = None
    ) -> Array:
        """The penalised columns, then the unpenalised; zero outside the parts in `only`.

        `n` is needed only by a model with no inputs.
        """
        if n is None:
            n = len(inputs[0])
        blocks = [self.piece_columns(piece, inputs) for piece in self.pieces]
        blocks.append(self.unpenalized(inputs, n))
        columns = namespace(blocks).concatenate(blocks, axis=1)
        if only is None:
            return columns
        parts = [piece.part for piece in self.pieces for _ in range(piece.size)]
        parts += self.unpenalized_parts
        return columns * np.isin(parts, list(only))

    def derivative(
        self,
        inputs: Sequence[Array],
        margins: Collection[int] | Mapping[int, Array],
        order: int,
        only: Collection[int] | None = None,
    ) -> Array:
        """A derivative of `columns` as the inputs in `margins` move together.

        A mapping gives each of them its own direction.
        """
        xp = namespace(self, inputs)
        directions = margins if isinstance(margins, Mapping) else dict.fromkeys(margins, 1.0)
        kept = None if only is None else tuple(only)
        arguments = (self, tuple(inputs), dict(directions))
        if xp is np:
            arguments = placed(arguments)
        return xp.asarray(_derivative(*arguments, order, kept))


@functools.partial(bounded_jit, static_argnums=(3, 4))
def _derivative(
    design: Design,
    inputs: tuple[Array, ...],
    directions: Mapping[int, Array | float],
    order: int,
    only: tuple[int, ...] | None,
) -> Array:
    def moved(step: Array) -> Array:
        shifted = [x + step * directions[i] if i in directions else x for i, x in enumerate(inputs)]
        return design.columns(shifted, only)

    function: Callable[[Array], Array] = moved
    for _ in range(order):
        function = jax.jacfwd(function)
    return function(np.zeros(()))


def piece_spans(design: Design) -> list[slice]:
    """The place of each piece among the dense columns."""
    return spans([piece.size for piece in design.pieces])
