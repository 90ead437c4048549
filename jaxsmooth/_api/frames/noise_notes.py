"""Errors and warnings about a noise model, which name its terms as the user wrote them."""

from collections.abc import Iterator

import numpy as np

from jaxsmooth._backend.names import quoted
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.noise import level_place
from jaxsmooth._frames.spec.sources import Batched, InMemory
from jaxsmooth._frames.spec.spec import RowReader, Spec
from jaxsmooth._model.noise.covariance import Noise
from jaxsmooth._model.params import Params
from jaxsmooth._solve.criteria import GCV, Criterion
from jaxsmooth._solve.equations.estimates import Estimates

_NO_DF = 1e-6  # so few degrees of freedom are rounding error
_SHRUNK = 0.7  # a variance over the truth: its sd is then a sixth too small


def check_series(spec: Spec, noise: Noise, params: Params | None) -> None:
    """Refuse times from which phi cannot be estimated, or which a given phi does not suit."""
    assert spec.noise is not None
    spacing = noise.spacing
    time = spec.noise.time
    if spacing is None:
        return
    if params is None and not spacing.n_pairs:
        raise ValueError(
            f"Every series of ar1({time} | {':'.join(spec.noise.series)}) is a single row, so phi "
            "cannot be estimated. After the bar, name the column whose labels repeat over time."
        )
    if params is not None and (params.correlation_length < 0).any() and not spacing.whole:
        raise ValueError(f"phi can be negative only if the times in {time} are evenly spaced.")


def _residual_df(spec: Spec, estimates: Estimates, column: str, read_rows: RowReader) -> np.ndarray:
    """The degrees of freedom that the unpenalised terms leave to each level."""
    total = np.zeros(len(spec.levels[column]))
    for values in read_rows():
        orthonormal = estimates.design.mixed(encoding.inputs(spec, values), values.n)
        leverage = (orthonormal * orthonormal).sum(1)
        if values.weights is not None:
            leverage = leverage * values.weights
        total += np.bincount(values.codes[column], 1 - leverage, len(total))
    return total


def refuse_lost_levels(
    spec: Spec, estimates: Estimates, criterion: Criterion, source: InMemory | Batched
) -> None:
    """Refuse a tuned fit in which the rows of some level leave no noise to estimate its sd."""
    noise = estimates.design.noise
    if spec.noise is None or noise is None or estimates.noise is None:
        return
    limits = iter(estimates.limits.log_sd)
    for margin, slopes in zip(spec.noise.variance_terms, noise.slopes(), strict=True):
        at_bound = min(next(limits) for _ in slopes) < 0
        if margin.kind != "factor" or (estimates.noise.identified and not at_bound):
            continue
        column = margin.variables[0]
        residual_df = _residual_df(spec, estimates, column, source.read_rows)
        code = np.argmin(np.r_[0, slopes])
        cause = f"has next to no noise beside the others, as when {spec.response} is constant there"
        remedy = "Merge it with another level, or drop its rows."
        if residual_df.min() < _NO_DF:
            code = residual_df.argmin()
            cause = "is fitted exactly by the unpenalised terms"
        elif not at_bound:
            continue
        elif isinstance(criterion, GCV) and estimates.design.counts.before_family:
            cause = "has next to no noise under GCV, which gains by passing through a level's rows"
            remedy = 'Use criterion="reml".'
        raise ValueError(
            f"{level_place(source, column, int(code))} {cause}, so variance({margin.name}) cannot "
            f"estimate its sd. {remedy}"
        )


def gcv_notes(spec: Spec, estimates: Estimates, read_rows: RowReader) -> Iterator[str]:
    """GCV charges all rows alike for the degrees of freedom, though the precise ones use the most.

    With leverage h where the mean is m, a variance comes out near `(1 - h) / (1 - m)` of the truth.
    A row's leverage is about in proportion to its precision.
    """
    noise = estimates.design.noise
    if spec.noise is None or noise is None:
        return
    mean_leverage = float(estimates.edf / estimates.n)
    for margin, center, slopes in zip(
        spec.variance_terms, spec.noise.centers, noise.slopes(), strict=True
    ):
        if margin.kind == "factor":
            precisions = np.exp(-2 * np.r_[0, slopes])
            highest = precisions.max() / (np.r_[1 - center.sum(), center] @ precisions)
        else:
            x = next(read_rows()).numbers[margin.variables[0]]
            precisions = np.exp(-2 * slopes[0] * (x - center[0]))
            highest = np.quantile(precisions, 0.9) / precisions.mean()
        if 1 - highest * mean_leverage < _SHRUNK * (1 - mean_leverage):
            yield (
                f"GCV exaggerates the differences in variance({margin.name}): the fit follows the "
                "rows of least noise so closely that their sd comes out too small. Use "
                'criterion="reml".'
            )


def noise_bounds(spec: Spec, estimates: Estimates) -> Iterator[str]:
    if (estimates.limits.log_sd < 0).any():
        yield "The noise sd changes by a factor of 1e5, which is the most that variance() allows."
    if (estimates.limits.correlation_length < 0).any() and spec.noise and spec.noise.series:
        groups = ":".join(map(quoted, spec.noise.series))
        yield f"phi is at its ceiling. Give each series a level of its own: (1 | {groups})."


def noise_notes(spec: Spec, estimates: Estimates) -> Iterator[str]:
    noise = estimates.design.noise
    fitted = estimates.noise
    if spec.noise is None or noise is None or fitted is None:
        return
    for margin in spec.noise.variance_terms:
        if margin.kind != "linear":
            continue
        number = spec.numbers[margin.name]
        if number.call is None and number.column in spec.levels:
            yield (
                f"variance({margin.name}) makes the log sd linear in {margin.name}, though the "
                "model takes its values as labels elsewhere. For an sd at each level, write "
                f"variance(C({quoted(number.column)}))."
            )
    if not fitted.identified:
        yield (
            f"The parameters of {spec.noise.text.strip()[:200]} are not identified: other values, "
            "with other variances, fit the data as well. The groups may have too few rows to tell "
            "their effects from this noise, or an sd may be heading for zero. Simplify the model."
        )
    if noise.spacing is not None and not 0 < abs(float(fitted.phi)) < 1 - 1e-12:
        typical = float(noise.correlations(noise.spacing.typical)[0])
        if 1e-3 < abs(typical) < 1 - 1e-6:
            yield (
                f"In the units of {spec.noise.time}, phi rounds to {fitted.phi:g}, though rows a "
                f"typical gap apart have correlation {typical:.3g}. The fit holds; rescale "
                f"{spec.noise.time} to read phi."
            )
