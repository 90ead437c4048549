"""A fit at given covariance parameters: the solution of (2.3), and the noise variance of (5.2)."""

import dataclasses
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple, cast

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or, safe_sqrt, stop_gradient
from jaxsmooth._backend.linalg import times, transpose
from jaxsmooth._backend.replay.native import is_recording
from jaxsmooth._backend.tree import pytree
from jaxsmooth._backend.types import Array
from jaxsmooth._model.design import Design, Rows
from jaxsmooth._model.effects.grouping import Groups
from jaxsmooth._model.noise.covariance import Noise
from jaxsmooth._model.params import Params, factors, from_cov_params, patterns
from jaxsmooth._solve.criteria import ML, Criterion, KnownNoise, Statistics
from jaxsmooth._solve.equations.elimination import (
    back_substitute,
    evaluate_system,
    pivot_of,
    statistics_for,
)
from jaxsmooth._solve.equations.reduce import Forms
from jaxsmooth._solve.equations.row_values import row_values
from jaxsmooth._solve.equations.system import System
from jaxsmooth._solve.identification.identified import Identified, all_identified, identify
from jaxsmooth._solve.products.chunks import CHUNK, fold
from jaxsmooth._solve.products.cross_products import CrossProducts
from jaxsmooth._solve.products.pilot import Pilot

NO_ROWS = cast(Array, None)  # `eta` and `fitted` of a fit from batches


class NoiseEstimates(NamedTuple):
    """What a noise model found.

    phi: the correlation over one unit of time; zero without `ar1`.
    sd: the noise sd of each row, its weight included; infinite where that is zero.
    identified: whether the data determine the noise parameters, if tuned.
    """

    phi: Array
    sd: Annotated[Array, "rows"]
    identified: Array


@pytree
class Estimates:
    """The numbers of a fit. `Solution` shows them to users, and says what each means."""

    params: Params
    score: Array
    edf: Array
    rss: Array
    sigma2: Array
    n: Array
    fitted: Annotated[Array, "rows"]
    eta: Annotated[Array, "rows"]
    effects: tuple[Annotated[Array, "groups width"], ...]
    covariances: tuple[Annotated[Array, "classes width width"], ...]
    status: Array
    converged: Array
    limits: Params
    coefficients: Annotated[Array, "_"]  # the penalised, then the unpenalised
    roots: Annotated[Array, "params"]
    design: Design
    moments: CrossProducts
    identified: Identified
    aliased: Annotated[Array, "unpenalized"]
    noise: NoiseEstimates | None = None
    whitened_residuals: Annotated[Array, "rows"] | None = None


def unflagged(design: Design, **numbers: Any) -> Estimates:
    """The estimates with these other fields: status OK, nothing at a limit, and all identified."""
    limits = {name: np.zeros(count, int) for name, count in design.counts._asdict().items()}
    return Estimates(
        status=np.zeros((), int),
        converged=np.ones((), bool),
        limits=Params(**limits),
        identified=all_identified(design),
        aliased=design.aliased,
        design=design,
        **numbers,
    )


def shifted(estimates: Estimates, offset: Array | None) -> Estimates:
    """With the offset in `eta` and `fitted`."""
    if offset is None:
        return estimates
    return dataclasses.replace(
        estimates, eta=estimates.eta + offset, fitted=estimates.fitted + offset
    )


def fitted_dispersion(estimates: Estimates) -> Array:
    logs = estimates.params.log_dispersion
    return namespace(logs).exp(logs[..., 0]) if logs.shape[-1] else estimates.sigma2


def _add_squares(total: Array, rows: Rows) -> Array:
    """The one input of these rows is their fitted value."""
    (fitted,) = rows.inputs
    errors = rows.y - fitted
    weighted = errors if rows.weights is None else errors * rows.weights
    return total + weighted @ errors


def _coefficients(forms: Forms, cov_params: Array) -> tuple[Statistics, Array, list[Array]]:
    """The statistics, the dense coefficients, and the effects of each nested grouping."""
    system = forms.whole
    statistics, vector, pivots = evaluate_system(forms.cheapest, cov_params)
    if any(block.multiplicity is not None for block in forms.cheapest.diagonal_blocks):
        # The groups of a pool have different effects, so each needs its pivot again.
        (block,) = system.diagonal_blocks
        pivot, _ = pivot_of(system.entries(cov_params)[block.places], block)
        pivots = (pivot,)
    dense, nested = back_substitute(pivots, vector, system.scale)
    if forms.rotation is not None:
        return statistics, forms.rotation.restore(nested[0], dense, system.scale), []
    return statistics, dense, nested


def _by_grouping(design: Design, dense: Array, nested: list[Array]) -> list[Array]:
    effects = dict(zip(design.nested, nested, strict=True))
    effects |= {i: dense[span] for i, span in design.crossed_spans.items()}
    return [
        effects[i].reshape(grouping.n_groups, grouping.width)
        for i, grouping in enumerate(design.groupings)
    ]


def model_coefficients(
    design: Design, pilot: Pilot, dense: Array, nested: list[Array]
) -> tuple[Array, tuple[Array, ...]]:
    """From a system's solution to the `coefficients` and the `effects` of the columns as given."""
    assert design.mix is not None
    penalized = dense[: design.n_penalized]
    unpenalized = design.mix @ (dense[design.first_unpenalized :] + pilot.shift)
    coefficients = namespace(dense, unpenalized).concatenate([penalized, unpenalized])
    pairs = zip(design.groupings, _by_grouping(design, dense, nested), strict=True)
    return coefficients, tuple(centered @ grouping.uncentering().T for grouping, centered in pairs)


def centered_effects(
    design: Design, forms: Forms, cov_params: Array
) -> tuple[Statistics, list[Array]]:
    """The statistics and each grouping's effects, without a pass over the rows."""
    statistics, dense, nested = _coefficients(forms, cov_params)
    return statistics, _by_grouping(design, dense, nested)


def covariances(
    design: Design, system: System, cov_params: Array, sigma2: Array
) -> tuple[Array, ...]:
    """`sigma2 inverse(Sigma)` for each effect, on the covariates as they were given."""
    entries = system.entries(cov_params)
    uncentered = [
        grouping.uncentering() @ entries[pattern]
        for grouping, pattern in zip(design.groupings, patterns(design), strict=True)
    ]
    return tuple(sigma2 * times(factor, transpose(factor)) for factor in uncentered)


def identified_at(
    design: Design, cross_products: CrossProducts, cov_params: Array, criterion: Criterion
) -> Identified:
    """Which of the variances that were tuned to these parameters the data determine."""
    if is_recording() and namespace(cov_params) is not np:
        shared = cross_products.without_y()
        if namespace(design, shared) is np:
            # What the data determine when all variances are zero, they determine at any others.
            at_zero = identified_at(design, shared, np.zeros(len(cov_params)), criterion)
            if all(map(np.all, jax.tree.leaves(at_zero))):
                return at_zero
    design, cross_products, cov_params = stop_gradient((design, cross_products, cov_params))
    ratios = [times(factor, transpose(factor)) for factor in factors(design, cov_params)]
    smooth = cov_params[: design.counts.log_lambda] ** 2
    known = isinstance(criterion, KnownNoise) or design.family is not None
    return identify(design, cross_products, ratios, smooth, known)


def noise_estimates(noise: Noise, sigma2: Array, rows: Rows | None) -> NoiseEstimates:
    xp = namespace(noise, sigma2, rows)
    sd = NO_ROWS
    if rows is not None and rows.noise is not None:
        sd = safe_sqrt(sigma2) * xp.exp(noise.log_sd(rows.noise.inputs, len(rows.y)))
        if rows.weights is not None:
            sd = xp.where(rows.weights > 0, sd * positive_or(rows.weights) ** -0.5, np.inf)
    return NoiseEstimates(noise.phi, sd, np.ones((), bool))


def solve_system(
    design: Design,
    cross_products: CrossProducts,
    forms: Forms,
    cov_params: Array,
    criterion: Criterion,
    rows: Rows | None,
) -> Estimates:
    """The solution at these parameters, with status OK."""
    xp = namespace(forms, cov_params, rows)
    statistics, dense, nested = _coefficients(forms, cov_params)
    coefficients, effects = model_coefficients(design, cross_products.pilot, dense, nested)
    eta = fitted = NO_ROWS
    noise = design.noise
    whitened = None
    if rows is not None:
        eta, fitted = row_values(
            design, coefficients, effects, rows.inputs, rows.groups, len(rows.y)
        )
        # From the rows the sum of squares is exact, however little noise there is.
        if noise is not None and rows.noise is not None:
            whitened = noise.whitened(rows.y - fitted, rows.noise, rows.weights)
            rss = whitened @ whitened
        else:
            pairs = Rows((fitted,), (), rows.y, rows.weights)
            rss = fold(_add_squares, xp.zeros(()), pairs, CHUNK)
        statistics = statistics._replace(rss=rss)
    if isinstance(criterion, ML):
        of_ml = statistics_for(criterion, forms.cheapest, cov_params)
        statistics = statistics._replace(log_det=of_ml.log_det)
        sigma2 = of_ml.penalized_rss / of_ml.n
    else:  # (5.2), which is also REML's estimate
        sigma2 = statistics.rss / positive_or(statistics.n - statistics.edf, xp.inf)
    return unflagged(
        design,
        params=from_cov_params(design, statistics.n, cov_params),
        score=criterion.score(statistics),
        edf=statistics.edf,
        rss=statistics.rss,
        sigma2=sigma2,
        n=cross_products.pilot.n.astype(int),
        fitted=fitted,
        eta=eta,
        effects=effects,
        covariances=covariances(design, forms.whole, cov_params, sigma2),
        coefficients=coefficients,
        roots=cov_params,
        moments=cross_products,
        noise=None if noise is None else noise_estimates(noise, sigma2, rows),
        whitened_residuals=None if whitened is None else whitened * positive_or(sigma2) ** -0.5,
    )


def values_at(
    estimates: Estimates,
    inputs: Sequence[Array],
    groups: Groups | None = None,
    n: int | None = None,
) -> Array:
    """eta at valid inputs, plus the effects of `groups`. A model with no inputs needs `n`."""
    design = estimates.design
    _, total = row_values(design, estimates.coefficients, estimates.effects, inputs, groups, n)
    return total
