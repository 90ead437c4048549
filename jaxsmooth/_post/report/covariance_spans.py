"""Whether every covariance of y that one model allows is allowed by another.

A random effect or a smooth adds `Z S Z'` to the covariance of y, where S is a linear combination of
a few fixed matrices. So each model spans a linear space of n x n matrices, and one model is nested
in another only if its space is. That is tested with the inner product `tr(V W)`, for which no n x n
matrix is formed: it needs only the cross products of two Z's within each group that they share.
"""

from collections.abc import Hashable, Sequence
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.linalg import orthonormalizer
from jaxsmooth._backend.types import Array
from jaxsmooth._model.design import spans

_OUTSIDE = 1e-9  # a vector lies in a span if less than this share of its squared norm is outside
_ZERO = 1e-8  # a variance counts as zero below this, where the small model's have unit size


class Component(NamedTuple):
    """The columns Z of a random effect or a smooth, with independent coefficients in each group.

    The `structure` of their covariance S is "full", "diagonal", or "shared", which is a multiple
    of the identity. A spline also has a `resolution`, which must match between the two models,
    since two sets of knots can be too alike for the inner product to tell them apart.
    """

    groups: Annotated[np.ndarray, "rows"]
    columns: Annotated[np.ndarray, "rows width"]
    structure: str
    resolution: Hashable = None

    @classmethod
    def of(cls, groups: Array, columns: Array, structure: str, resolution: Hashable) -> "Component":
        """With a full S the columns are made orthonormal, which allows the same covariances."""
        if structure == "full":
            columns = columns @ orthonormalizer(columns.T @ columns)
        return cls(np.asarray(groups), np.asarray(columns), structure, resolution)

    @property
    def matrices(self) -> Annotated[np.ndarray, "parameters width width"]:
        """The matrices that S is a combination of: one for each variance, then each covariance."""
        identity = np.eye(self.columns.shape[1])
        if self.structure == "shared":
            return identity[None]
        variances = identity[:, :, None] * identity[:, None]
        if self.structure == "diagonal":
            return variances
        rows, columns = np.triu_indices(len(identity), 1)
        upper = identity[rows, :, None] * identity[columns, None]
        return np.concatenate([variances, upper + upper.swapaxes(1, 2)])

    @property
    def n_variances(self) -> int:
        return 1 if self.structure == "shared" else self.columns.shape[1]


def _cross_products(a: Component, b: Component) -> Annotated[np.ndarray, "cells _ _"]:
    """`Za' Zb` over the rows of each cell, which is a group of a crossed with a group of b."""
    pairs = (a.groups - a.groups.min()) * (np.ptp(b.groups) + 1) + b.groups
    distinct, cells = np.unique(pairs, return_inverse=True)
    if len(distinct) == 1:
        return (a.columns.T @ b.columns)[None]
    sums = [[np.bincount(cells, left * right) for right in b.columns.T] for left in a.columns.T]
    return np.moveaxis(np.array(sums), 2, 0)


def _inner_products(a: Component, b: Component) -> np.ndarray:
    """`tr(Za P Za' Zb Q Zb')` for each of the `matrices` P of a, and each Q of b.

    With `C = Za' Zb` in one cell, that is the sum over the cells of `tr(P C Q C')`.
    """
    products = _cross_products(a, b)
    if a.structure == b.structure == "shared":
        return np.sum(products**2).reshape(1, 1)
    outer = np.tensordot(products, products, (0, 0))
    return np.einsum("pij,ikjl,qkl->pq", a.matrices, outer, b.matrices, optimize=True)


def _gram(components: Sequence[Component], places: Sequence[slice]) -> np.ndarray:
    """The inner products of the matrices of all components, each of which has one of `places`."""
    size = places[-1].stop
    gram = np.zeros((size, size))
    for i, (a, rows) in enumerate(zip(components, places, strict=True)):
        for b, columns in zip(components[i:], places[i:], strict=True):
            gram[rows, columns] = _inner_products(a, b)
            gram[columns, rows] = gram[rows, columns].T
    return gram


def coefficients_in_span(gram: Array, count: int) -> np.ndarray | None:
    """Write the later vectors of a Gram matrix as combinations of its first `count` vectors.

    The result has a column for each later vector. It is None if one lies outside that span.
    """
    norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    cosines = gram / norms / norms[:, None]
    across = cosines[:count, count:]
    coefficients = np.linalg.lstsq(cosines[:count, :count], across, rcond=1e-13)[0]
    unexplained = cosines.diagonal()[count:] - (across * coefficients).sum(0)
    if (unexplained > _OUTSIDE).any():
        return None
    return coefficients * norms[count:] / norms[:count, None]


def _eigenvalues(component: Component, coefficients: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """The eigenvalues of the S with these coefficients, scaled by the `norms` of its `Z S Z'`."""
    if component.structure != "full":
        return coefficients * norms
    return np.linalg.eigvalsh(np.tensordot(coefficients, component.matrices, 1)) * norms.max()


def zero_variances(small: Sequence[Component], large: Sequence[Component]) -> list[int] | None:
    """For each component of the large model, how many of its variances the small model makes zero.

    That is the fall in the rank of its S. The result is None if the models are not nested.
    """
    if not small:
        return [component.n_variances for component in large]
    if not large:
        return None
    components = [*large, *small]
    places = spans([len(component.matrices) for component in components])
    large_places = places[: len(large)]
    small_places = places[len(large) :]
    n_large = small_places[0].start
    gram = _gram(components, places)
    coefficients = coefficients_in_span(gram, n_large)
    if coefficients is None:
        return None
    norms = np.sqrt(gram.diagonal())
    # Each row is now one matrix of the small model, at unit norm, as parameters of the large model.
    images = (coefficients / np.where(norms > 0, norms, 1.0)[n_large:]).T

    def eigenvalues_at(parameters: np.ndarray) -> list[np.ndarray]:
        return [
            _eigenvalues(component, parameters[place], norms[place])
            for component, place in zip(large, large_places, strict=True)
        ]

    # To lie in the span is not enough: each variance of the small model must give a positive
    # semidefinite S in the large one. Their sum is a typical point of the small model.
    typical = np.zeros(n_large)
    for component, place in zip(small, small_places, strict=True):
        first = place.start - n_large
        for image in images[first : first + component.n_variances]:
            typical += image
            for target, eigenvalues in zip(large, eigenvalues_at(image), strict=True):
                if eigenvalues.min() < -(_ZERO**0.5):
                    return None
                is_used = eigenvalues.max() > _ZERO**0.5
                if is_used and target.resolution != component.resolution:
                    return None
    return [int((eigenvalues < _ZERO).sum()) for eigenvalues in eigenvalues_at(typical)]
