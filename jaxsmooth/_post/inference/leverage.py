"""The hat matrix of a Gaussian fit, and the residuals that it standardises.

The hat matrix A of Gu and Ma (2005) maps the whitened response to the whitened fitted values.
Under the Bayesian model, `sigma2 * A` is the posterior covariance of those fitted values, and
`sigma2 * (I - A)` is the covariance of the whitened residuals. A is n x n, so it is never formed.
It is held as `L L'`, where L has one row for each residual, and is built a few rows at a time.
"""

from collections.abc import Iterator
from typing import Annotated, NamedTuple

import jax
import numpy as np
from scipy import sparse

from jaxsmooth._backend.arrays import positive_or
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.noise import noise_model
from jaxsmooth._post.inference.fitted import weights_or_ones
from jaxsmooth._post.inference.intervals import chunks
from jaxsmooth._post.inference.noise import whitened_in_use
from jaxsmooth._solve.equations.posterior import GroupLoad, Loadings

EXACT_FIT = 1e-6  # a residual that keeps a smaller share of its variance is only rounding error


def fitted_loadings(record: FitRecord, rows: np.ndarray) -> Iterator[tuple[slice, Loadings]]:
    """The posterior loadings of the fitted values at some of the rows in use, a chunk at a time.

    The grouped loadings have one entry for each nested effect. Crossed effects are among the dense
    loadings.
    """
    design = record.estimates.design
    values = record.kept_rows().values
    for chunk in chunks(design, len(rows)):
        chosen = values.take(rows[chunk])
        encoded = encoding.rows(record.spec, chosen)
        with jax.enable_x64(True):
            columns = design.columns(encoded.inputs, n=chosen.n)
            loadings = record.posterior.loadings(columns, encoded.groups)
        grouped = []
        for effect in design.nested:
            loads = [entry.load for entry in loadings.grouped if entry.effect == effect]
            grouped.append(GroupLoad(effect, encoded.groups[effect].codes, np.sum(loads, axis=0)))
        yield chunk, Loadings(np.asarray(loadings.dense), tuple(grouped))


def whitening_matrix(record: FitRecord) -> sparse.csr_array:
    """The matrix that makes the noise of a Gaussian fit independent, with the variance sigma2.

    It is diagonal, unless the noise is AR(1): then each row also loses a share of the one before.
    """
    values = record.kept_rows().values
    noise = record.estimates.design.noise
    if noise is None:
        return sparse.diags_array(np.sqrt(weights_or_ones(values)), format="csr")
    _, noise_rows = noise_model(record.spec, values)
    assert noise_rows is not None
    whitening = noise.whitening(noise_rows, values.weights, values.n)
    scaling = sparse.diags_array(np.sqrt(whitening.weights), format="csr")
    if noise_rows.series is None:
        return scaling
    cells = (np.arange(values.n), noise_rows.series.previous)
    return scaling - scaling @ sparse.csr_array((whitening.shares, cells), shape=scaling.shape)


class HatFactor(NamedTuple):
    """Some rows of L, where `A = L L'`. The columns for the groups of nested effects are sparse."""

    dense: Annotated[np.ndarray, "rows dense"]
    grouped: sparse.csr_array

    def diagonal(self, lag: int = 0) -> np.ndarray:
        """`A[i, i + lag]` for each i at which that exists. At lag 0, these are the leverages."""
        earlier = slice(max(len(self.dense) - lag, 0))
        dense = np.einsum("ij,ij->i", self.dense[earlier], self.dense[lag:])
        return dense + self.grouped[earlier].multiply(self.grouped[lag:]).sum(axis=1)


def _grouped_matrix(record: FitRecord, loadings: Loadings) -> sparse.csr_array:
    """The grouped loadings as a sparse matrix, with a column for each effect of each group."""
    count = len(loadings.dense)
    blocks = [sparse.csr_array((count, 0))]
    for effect, groups, load in loadings.grouped:
        width = load.shape[1]
        columns = groups[:, None] * width + np.arange(width)
        row_starts = width * np.arange(count + 1)
        shape = (count, width * record.spec.effects[effect].n_groups)
        blocks.append(sparse.csr_array((load.ravel(), columns.ravel(), row_starts), shape=shape))
    return sparse.hstack(blocks, format="csr")


def hat_factor(record: FitRecord, combinations: sparse.csr_array) -> HatFactor:
    """The rows of L for some linear combinations of the residuals.

    Each row of `combinations` must turn the noise into a variable of variance sigma2, as those of
    the `whitening_matrix` do.
    """
    rows = np.unique(combinations.indices)
    weights = combinations[:, rows].tocsc() / float(positive_or(record.posterior.sigma))
    dense = np.zeros((combinations.shape[0], record.estimates.design.n_dense))
    grouped = []
    for chunk, loadings in fitted_loadings(record, rows):
        dense += weights[:, chunk] @ loadings.dense
        grouped.append(_grouped_matrix(record, loadings))
    return HatFactor(dense, (weights @ sparse.vstack(grouped)).tocsr())


def standardized_residuals(record: FitRecord) -> np.ndarray:
    """The whitened residuals of a Gaussian fit, each divided by `sqrt(1 - leverage)`.

    Each is standard normal if the model holds. Rows that are fitted exactly are left out.
    """
    whitening = whitening_matrix(record)
    slices = chunks(record.estimates.design, whitening.shape[0])
    leverages = np.concatenate([hat_factor(record, whitening[rows]).diagonal() for rows in slices])
    kept = 1 - leverages > EXACT_FIT
    if not kept.any():
        raise ValueError("The model fits every row exactly, so it leaves no residuals to check.")
    return whitened_in_use(record)[kept] / np.sqrt(1 - leverages[kept])
