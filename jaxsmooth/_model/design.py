"""The model without its rows: which columns there are, and how the random effects are arranged.

The dense columns come in this order: penalised pieces, minor effects, unpenalised columns. The
other effects form the chain, each nested in the next, and are eliminated group by group.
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
from jaxsmooth._model.effects.grouping import EffectCounts, Grouping, Members
from jaxsmooth._model.families.family import Family
from jaxsmooth._model.noise.covariance import Noise, NoiseRows

# Links pay from this many minor columns, and this many terms in their dense product with a tier.
_LINKED_COLUMNS, _LINKED = 48, 30_000_000


class Rows(NamedTuple):
    """An input for each basis, members for each grouping, the response and its weights.

    `noise` is what a noise model needs of them. Once that has whitened them, they have a `lag`.
    With a family, y may have several columns, and there may be an `offset`.
    """

    inputs: tuple[Array, ...]
    groups: tuple[Members, ...]
    y: Annotated[Array, "rows ..."]
    weights: Annotated[Array, "rows"] | None = None
    noise: NoiseRows | None = None
    lag: "Lag | None" = None
    offset: Annotated[Array, "rows"] | None = None

    def shard(self, devices: Devices) -> "Rows":
        """NumPy rows on the devices. Those that fill them up have no weight and no predecessor."""
        weights = np.ones(len(self.y)) if self.weights is None else self.weights
        rows = devices.shard(self._replace(weights=None))
        if self.noise and self.noise.series and rows.noise and rows.noise.series:
            series = rows.noise.series._replace(gaps=devices.shard(self.noise.series.gaps, True))
            rows = rows._replace(noise=rows.noise._replace(series=series))
        return rows._replace(weights=devices.shard(weights, True))


class Lag(NamedTuple):
    """For each row, an earlier one in the same groups of the chain, and the share to subtract."""

    rows: Rows
    shares: Annotated[Array, "rows"]


class Piece(NamedTuple):
    """The columns under one lambda: a part, with each margin's penalised or free functions."""

    part: int
    penalized: tuple[bool, ...]
    size: int


class Counts(NamedTuple):
    """The length of each field of `Params`, in the order of the vector of roots."""

    log_lambda: int
    log_sigma: int
    cholesky: int
    custom: int
    theta: int
    correlation_length: int = 0
    log_sd: int = 0
    log_dispersion: int = 0
    likelihood: int = 0

    @property
    def in_factor(self) -> int:
        """How many roots, from the first on, are themselves entries of L."""
        return self.log_lambda + self.log_sigma + self.cholesky

    @property
    def before_noise(self) -> int:
        return self.in_factor + self.custom + self.theta

    @property
    def before_family(self) -> int:
        return sum(self) - self.log_dispersion - self.likelihood


def spans(sizes: Sequence[int], first: int = 0) -> list[slice]:
    """Consecutive slices of these sizes."""
    edges = itertools.accumulate(sizes, initial=first)
    return [slice(*pair) for pair in itertools.pairwise(edges)]


@pytree
class Hold:
    """Roots, of which a search keeps those of the held pieces.

    With `stepwise` they are in units of one step's own serial noise, and so move with phi.
    """

    cov_params: Annotated[Array, "params"]
    stepwise: bool = static(default=False)


@pytree
class Design:
    """Bases, their products and the groupings.

    `parents[i]` gives each group of `chain[i]` its group in `chain[i + 1]`. `mix` makes the
    unpenalised columns orthonormal on the training rows. Without `noise`, that is white, and
    without a `family`, Gaussian. `fixed_df` is empty, or has for each basis the degrees of freedom
    that it must get, or None. While a search runs, `hold` keeps the lambdas that give them.
    For ML, `overlap` has the share of the orthonormal columns in each penalised one.
    """

    bases: tuple[Basis, ...]
    groupings: tuple[Grouping, ...]
    parents: tuple[Array, ...]
    parts: tuple[tuple[int, ...], ...] = static()
    nested: tuple[int, ...] = static()
    constant: bool = static()
    mix: Annotated[Array, "free free"] | None = None
    noise: Noise | None = None
    family: Family | None = None
    fixed_df: tuple[float | None, ...] = static(default=())
    hold: Hold | None = None
    overlap: Annotated[Array, "free penalized"] | None = None

    @functools.cached_property
    def pieces(self) -> tuple[Piece, ...]:
        pieces = []
        for index, part in enumerate(self.parts):
            for reverse in list(itertools.product((False, True), repeat=len(part)))[1:]:
                flags = reverse[::-1]
                size = math.prod(
                    self.bases[i].n_penalized if flag else self.bases[i].n_unpenalized
                    for i, flag in zip(part, flags, strict=True)
                )
                if size:
                    pieces.append(Piece(index, flags, size))
        return tuple(pieces)

    @property
    def held(self) -> Annotated[np.ndarray, "pieces"]:
        """Whether each lambda follows from `fixed_df`, and not from the criterion."""
        fixed = {i for i, df in enumerate(self.fixed_df) if df is not None}
        return np.array([not fixed.isdisjoint(self.margins(p, True)) for p in self.pieces], bool)

    @functools.cached_property
    def unpenalized_parts(self) -> tuple[int, ...]:
        """The part of each unpenalised column; the constant is -1."""
        sizes = [math.prod(self.bases[i].n_unpenalized for i in part) for part in self.parts]
        return (-1,) * self.constant + tuple(i for i, m in enumerate(sizes) for _ in range(m))

    @property
    def crossed(self) -> tuple[int, ...]:
        """The groupings whose columns are dense."""
        return tuple(i for i in range(len(self.groupings)) if i not in self.nested)

    @property
    def n_penalized(self) -> int:
        return sum(piece.size for piece in self.pieces)

    @property
    def crossed_spans(self) -> dict[int, slice]:
        sizes = [self.groupings[i].size for i in self.crossed]
        return dict(zip(self.crossed, spans(sizes, self.n_penalized), strict=True))

    @property
    def n_crossed(self) -> int:
        return sum(self.groupings[i].size for i in self.crossed)

    @property
    def crossed_are_grouped(self) -> bool:
        """Whether every minor effect has several groups, and so is block diagonal by itself."""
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
        """The number of free columns that are not aliased."""
        return (~self.aliased).sum(dtype=float)

    @property
    def spectral(self) -> bool:
        """Whether one eigendecomposition leaves little to do at each step of the search."""
        effects = sum(grouping.size for grouping in self.groupings)
        plain = self.noise is None and not self.nested
        return len(self.pieces) == 1 and effects <= self.n_penalized and plain

    @property
    def sparse_crossed(self) -> bool:
        """Whether on NumPy the first tier's products with the minor groupings are kept sparse."""
        if not self.nested or not self.crossed_are_grouped or self.n_crossed < _LINKED_COLUMNS:
            return False
        fixed = self.noise is None and self.family is None  # or else the products change
        return fixed and self.groupings[self.nested[0]].size * self.n_crossed**2 > _LINKED

    def bytes_needed(self, sparse: bool) -> int:
        """Roughly the peak memory of a fit, beyond the rows themselves and their links."""
        cells = sum(self.groupings[i].size for i in self.nested) * self.n_dense
        if (
            sparse and self.sparse_crossed and not self.theta_bases
        ):  # a tuned theta traces dense moments
            cells -= self.groupings[self.nested[0]].size * self.n_crossed
        return 8 * (20 * self.n_dense**2 + 6 * cells)

    @property
    def theta_bases(self) -> dict[int, CubicBasis]:
        """By position, the bases whose theta is a parameter."""
        bases = enumerate(self.bases)
        return {i: b for i, b in bases if isinstance(b, CubicBasis) and b.tunes_theta}

    @functools.cached_property
    def counts(self) -> Counts:
        effects = {
            name: sum(getattr(grouping.counts, name) for grouping in self.groupings)
            for name in EffectCounts._fields
        }
        if self.noise is not None:
            slopes = sum(spread.center.shape[-1] for spread in self.noise.variance_terms)
            effects |= {"correlation_length": self.noise.n_serial, "log_sd": slopes}
        if self.family is not None:
            effects |= self.family.counts._asdict()
        return Counts(log_lambda=len(self.pieces), theta=len(self.theta_bases), **effects)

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
            design = dataclasses.replace(self, noise=dataclasses.replace(self.noise, values=noise))
        if theta is None or not self.theta_bases:
            return design
        bases = list(self.bases)
        for position, (i, basis) in enumerate(self.theta_bases.items()):
            bases[i] = basis.on(basis.knots, theta[position], True)
        return dataclasses.replace(design, bases=tuple(bases))

    @property
    def moves(self) -> bool:
        """Whether some parameters change the moments."""
        return bool(self.theta_bases) or self.noise is not None

    def margins(self, piece: Piece, penalized: bool) -> list[int]:
        pairs = zip(self.parts[piece.part], piece.penalized, strict=True)
        return [i for i, flag in pairs if flag == penalized]

    def _rough(self, piece: Piece) -> list[tuple[int, PenalizedBasis]]:
        """The margins that give a piece their penalised functions."""
        return [(i, cast(PenalizedBasis, self.bases[i])) for i in self.margins(piece, True)]

    def log_units(self) -> Array:
        """For each piece, the log roughness of a unit vector of coefficients."""
        units = [sum(basis.log_unit for _, basis in self._rough(p)) for p in self.pieces]
        return namespace(self).asarray(units, float)

    def unpenalized(self, inputs: Sequence[Array], n: int) -> Annotated[Array, "rows free"]:
        """The unpenalised columns."""
        xp = namespace(self, inputs)
        own = [basis.unpenalized(x) for basis, x in zip(self.bases, inputs, strict=True)]
        products = [functools.reduce(row_products, [own[i] for i in part]) for part in self.parts]
        blocks = [xp.ones((n, int(self.constant))), *products]
        if xp is np:  # column by column, which is much quicker for a tall matrix
            return np.concatenate([block.T for block in blocks]).T
        return xp.concatenate(blocks, axis=1)

    def mixed(self, inputs: Sequence[Array], n: int) -> Annotated[Array, "rows free"]:
        """The unpenalised columns, made orthonormal on the training rows."""
        assert self.mix is not None
        return self.unpenalized(inputs, n) @ self.mix

    def band(self, piece: Piece, inputs: Sequence[Array]) -> tuple[Band, Array | None]:
        """A piece's columns as `band @ transform`, as sparse as they come."""
        (first, leading), *others = self._rough(piece)
        band, transform = leading.band(inputs[first]), leading.transform
        factors = [basis.band(inputs[i]).times(basis.transform) for i, basis in others]
        factors += [self.bases[i].unpenalized(inputs[i]) for i in self.margins(piece, False)]
        if not factors:
            return band, transform
        factor = functools.reduce(row_products, factors)
        if band.start is None:
            return Band(row_products(band.times(transform), factor)), None
        width = factor.shape[1]
        wide = namespace(transform).kron(transform, np.eye(width))
        return Band(row_products(band.values, factor), band.start * width), wide

    def piece_columns(self, piece: Piece, inputs: Sequence[Array]) -> Array:
        factors = [basis.band(inputs[i]).times(basis.transform) for i, basis in self._rough(piece)]
        factors += [self.bases[i].unpenalized(inputs[i]) for i in self.margins(piece, False)]
        return functools.reduce(row_products, factors)

    def columns(
        self, inputs: Sequence[Array], only: Collection[int] | None = None, n: int | None = None
    ) -> Array:
        """The penalised columns, then the unpenalised; zero outside the parts in `only`.

        `n` is needed only by a model with no inputs.
        """
        blocks = [self.piece_columns(piece, inputs) for piece in self.pieces]
        blocks.append(self.unpenalized(inputs, len(inputs[0]) if n is None else n))
        columns = namespace(blocks).concatenate(blocks, axis=1)
        if only is None:
            return columns
        owners = [p.part for p in self.pieces for _ in range(p.size)] + list(self.unpenalized_parts)
        return columns * np.isin(owners, list(only))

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
        directions = dict(margins if isinstance(margins, Mapping) else dict.fromkeys(margins, 1.0))
        kept = None if only is None else tuple(only)
        arrays, xp = (self, tuple(inputs), directions), namespace(self, inputs)
        return xp.asarray(_derivative(*(placed(arrays) if xp is np else arrays), order, kept))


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
    return spans([piece.size for piece in design.pieces])
