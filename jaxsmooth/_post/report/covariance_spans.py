"""Whether every covariance of y that one model allows is allowed by another.

A random effect or a smooth adds `Z S Z'` to that covariance, and its S is a sum of a few fixed
matrices. So each model spans a linear space, in which the inner product is `tr(V W)`. It needs
only the cross products of the two Z's in each group that they share.
"""

from collections.abc import Hashable, Sequence
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.linalg import orthonormalizer
from jaxsmooth._backend.types import Array
from jaxsmooth._model.design import spans

_OUTSIDE = 1e-9  # a vector lies in a span if less than this share of its squared norm is outside
_ZERO = 1e-8  # a variance below this share of the largest


class Component(NamedTuple):
    """Columns with independent coefficients in each group.

    Their covariance is "full", "diagonal", or "shared": a multiple of the identity. A curve has a
    `resolution`, as two sets of knots can be too alike for the inner product to tell apart.
    """

    groups: Annotated[np.ndarray, "rows"]
    columns: Annotated[np.ndarray, "rows width"]
    structure: str
    resolution: Hashable = None

    @classmethod
    def of(cls, groups: Array, columns: Array, structure: str, resolution: Hashable) -> "Component":
        """Correlated columns are made orthonormal, which leaves their span of covariances alone."""
        if structure == "full":
            columns = columns @ orthonormalizer(columns.T @ columns)
        return cls(np.asarray(groups), np.asarray(columns), structure, resolution)

    @property
    def matrices(self) -> Annotated[np.ndarray, "parameters width width"]:
        """Those that S is a sum of: first one for each variance, then for each covariance."""
        unit = np.eye(self.columns.shape[1])
        if self.structure == "shared":
            return unit[None]
        variances = unit[:, :, None] * unit[:, None]
        if self.structure == "diagonal":
            return variances
        first, second = np.triu_indices(len(unit), 1)
        products = unit[first, :, None] * unit[second, None]
        return np.concatenate([variances, products + products.swapaxes(1, 2)])

    @property
    def n_variances(self) -> int:
        return 1 if self.structure == "shared" else self.columns.shape[1]


def _cross_products(a: Component, b: Component) -> Annotated[np.ndarray, "cells _ _"]:
    """Within each cell of the two groupings."""
    pairs = (a.groups - a.groups.min()) * (np.ptp(b.groups) + 1) + b.groups
    distinct, cells = np.unique(pairs, return_inverse=True)
    if len(distinct) == 1:
        return (a.columns.T @ b.columns)[None]
    sums = [[np.bincount(cells, left * right) for right in b.columns.T] for left in a.columns.T]
    return np.moveaxis(np.array(sums), 2, 0)


def _traces(a: Component, b: Component) -> np.ndarray:
    """The inner products of the matrices of one component with those of another."""
    products = _cross_products(a, b)
    if a.structure == b.structure == "shared":
        return np.sum(products**2).reshape(1, 1)
    fourth_moments = np.tensordot(products, products, (0, 0))
    return np.einsum("pij,ikjl,qkl->pq", a.matrices, fourth_moments, b.matrices, optimize=True)


def coefficients_in_span(gram: Array, count: int) -> np.ndarray | None:
    """Those of the later vectors of a Gram matrix on its first `count`; None if one is outside."""
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    cosines = gram / norms / norms[:, None]
    across = cosines[:count, count:]
    coefficients = np.linalg.lstsq(cosines[:count, :count], across, rcond=1e-13)[0]
    if (cosines.diagonal()[count:] - (across * coefficients).sum(0) > _OUTSIDE).any():
        return None
    return coefficients * norms[count:] / norms[:count, None]


def _eigenvalues(component: Component, coefficients: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """Those of its S with these coefficients, each in units of the norm of what it adds."""
    if component.structure != "full":
        return coefficients * norms
    return np.linalg.eigvalsh(np.tensordot(coefficients, component.matrices, 1)) * norms.max()


def zero_variances(small: Sequence[Component], large: Sequence[Component]) -> list[int] | None:
    """For each large component, how far its rank falls in the small model. None if not nested."""
    if not small or not large:
        return None if small else [component.n_variances for component in large]
    components = [*large, *small]
    places = spans([len(component.matrices) for component in components])
    gram = np.zeros((places[-1].stop,) * 2)
    for i, (a, rows) in enumerate(zip(components, places, strict=True)):
        for b, columns in zip(components[i:], places[i:], strict=True):
            gram[rows, columns] = _traces(a, b)
            gram[columns, rows] = gram[rows, columns].T
    count = places[len(large)].start
    coefficients = coefficients_in_span(gram, count)
    if coefficients is None:
        return None
    norms = np.sqrt(gram.diagonal())
    coefficients = coefficients / np.where(norms > 0, norms, 1.0)[count:]

    def spectra(point: np.ndarray) -> list[np.ndarray]:
        pairs = zip(large, places, strict=False)
        return [_eigenvalues(component, point[at], norms[at]) for component, at in pairs]

    # Each variance of the small model must be a variance in the large one too.
    inside = np.zeros(count)
    for component, place in zip(small, places[len(large) :], strict=True):
        for point in coefficients.T[place.start - count :][: component.n_variances]:
            inside += point
            for target, spectrum in zip(large, spectra(point), strict=True):
                used = spectrum.max() > _ZERO**0.5
                if spectrum.min() < -(_ZERO**0.5):
                    return None
                if used and target.resolution != component.resolution:
                    return None
    return [int((spectrum < _ZERO).sum()) for spectrum in spectra(inside)]
