"""Which variances the data determine, judged by the information at the fitted ones."""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or
from jaxsmooth._backend.linalg import diagonal_of, eigenvalues, eigh
from jaxsmooth._backend.loops import mended_if
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._model.design import Design, spans
from jaxsmooth._model.effects.grouping import Grouping
from jaxsmooth._solve.identification.information import (
    Information,
    components,
    information,
    rival_pieces,
)
from jaxsmooth._solve.products.cross_products import CrossProducts

_UNSEEN = 0.01  # a change of the variances by their own size is unseen if it is worth less deviance
_ROUNDING = 1e-12  # of an entry of the information, beside its raw columns'
_PART = 1e-2  # a variance with this share in an unseen change is not determined


class Identified(NamedTuple):
    """True for each number that the data determine.

    sigma2: for the noise variance.
    covariances: for each random effect, in the shape of its `covariances`.
    """

    sigma2: Array
    covariances: tuple[Annotated[Array, "classes width width"], ...]


def all_identified(design: Design) -> Identified:
    shapes = ((g.n_classes, g.width, g.width) for g in design.groupings)
    return Identified(np.ones((), bool), tuple(np.ones(shape, bool) for shape in shapes))


def _as_matrices(grouping: Grouping, values: Array) -> Array:
    """From a last axis of components to `classes width width`."""
    places = components(grouping) * 1.0
    flat = values.reshape(*values.shape[:-1], grouping.n_classes, len(places))
    return (flat @ places.reshape(len(places), -1)).reshape(*flat.shape[:-1], *places.shape[1:])


def _of_entries(grouping: Grouping, variances: Annotated[Array, "classes width"]) -> Array:
    """For each component, the geometric mean of the variances of its row and of its column."""
    places = components(grouping)
    rows, columns = np.divmod(places.reshape(len(places), -1).argmax(1), grouping.width)
    return (variances[:, rows] ** 0.5 * variances[:, columns] ** 0.5).ravel()


def _unseen(
    info: Information, sizes: Array, unit: Array, trusted: Flag
) -> Annotated[Array, "_ components"]:
    """A basis of the changes that the likelihood cannot see, in `unit`s; spare rows are zero."""
    xp = namespace(info, sizes)
    # However large the variances are, what is zero to rounding error is zero.
    scale = xp.minimum(sizes / _UNSEEN**0.5, positive_or(_ROUNDING * info.raw_squares) ** -0.5)
    count = (eigenvalues(info.products * scale * scale[:, None]) < 1).sum()

    def basis(products: Array) -> Array:
        vectors = eigh(products * unit * unit[:, None])[1]
        return vectors.T * (np.arange(len(unit)) < count)[:, None]

    return mended_if(trusted & (count > 0), basis, info.products, xp.zeros(info.products.shape))


def _is_trusted(design: Design, cross_products: CrossProducts, info: Information) -> Flag:
    """Whether the information has the digits to judge by.

    A few rows with vast weights make any two effects look alike. A slope's covariate enters in its
    fourth power, which can leave the range of a float.
    """
    finite = namespace(info).isfinite(info.products).all()
    in_range = finite & ((info.raw_squares > 1e-280) | (info.raw_traces == 0)).all()
    return in_range & (cross_products.unevenness(design) ** 2 * cross_products.pilot.n < 1e10)


def _unmoved(grouping: Grouping, changes: Array) -> Annotated[Array, "classes width width"]:
    """The entries of a covariance, on the covariates as given, that none of the changes moves."""
    xp = namespace(changes)
    moved = _as_matrices(grouping, changes)
    most = xp.abs(moved)
    if grouping.correlated:
        shift = grouping.uncentering()
        moved = shift @ moved @ shift.T
        most = xp.abs(shift) @ most @ xp.abs(shift).T
    return (xp.abs(moved) <= 1e-6 * most).all(0)


def identify(
    design: Design,
    cross_products: CrossProducts,
    ratios: Sequence[Array],
    smooth: Array,
    known_noise: bool,
) -> Identified:
    """At the effects' centred covariances and the pieces' variances, both over sigma2."""
    counted = {
        i: grouping for i, grouping in enumerate(design.groupings) if grouping.penalty is None
    }
    if not counted:
        return all_identified(design)
    xp = namespace(design, cross_products, ratios)
    info = information(design, cross_products)
    if known_noise:
        kept = np.arange(len(info.traces)) > 0
        info = info._replace(products=xp.where(kept & kept[:, None], info.products, np.diag(~kept)))
    squares = diagonal_of(info.products)
    seen = squares > _ROUNDING * info.raw_squares

    # A component's size is its fitted variance, plus that at which it is as large as the noise.
    level = xp.where(
        seen, info.traces / positive_or(squares), info.raw_traces / positive_or(info.raw_squares)
    )
    counts = [grouping.n_classes * len(components(grouping)) for grouping in counted.values()]
    stretches = spans(counts, 1)
    sizes: list[Array] = [np.ones(1)]
    for (i, grouping), span in zip(counted.items(), stretches, strict=True):
        covariances = ratios[i] + xp.abs(_as_matrices(grouping, level[span]))
        sizes.append(_of_entries(grouping, diagonal_of(covariances)))
    sizes.append(smooth[np.array(rival_pieces(design), int)] + xp.abs(level[stretches[-1].stop :]))

    unit = xp.where(seen, positive_or(squares), positive_or(info.raw_squares)) ** -0.5
    trusted = _is_trusted(design, cross_products, info)
    changes = _unseen(info, xp.concatenate(sizes), unit, trusted)
    if xp is np and not changes.any():
        return all_identified(design)
    changes = xp.where(xp.abs(changes) > _PART, changes, 0.0) * unit
    flags = list(all_identified(design).covariances)
    for (i, grouping), span in zip(counted.items(), stretches, strict=True):
        flags[i] = _unmoved(grouping, changes[:, span])
    return Identified((changes[:, 0] == 0).all(), tuple(flags))
