"""Giving a fit its status."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._fit.status import Status
from jaxsmooth._solve.equations.estimates import Estimates

_NUMBERS = (
    "score",
    "edf",
    "rss",
    "sigma2",
    "fitted",
    "eta",
    "effects",
    "covariances",
    "noise",
    "whitened_residuals",
)


def finished(
    estimates: Estimates,
    failures: Sequence[tuple[Flag, Status]],
    flags: Sequence[tuple[Flag, Status]],
) -> Estimates:
    """The solution with the first status that applies. A failure makes its numbers NaN."""
    xp = namespace(estimates, failures, flags)
    broken = ~xp.isfinite(estimates.edf + estimates.rss + estimates.coefficients.sum())
    failures, status = [*failures, (broken, Status.SINGULAR)], xp.zeros((), int)
    for applies, code in reversed([*failures, *flags]):
        status = xp.where(applies, int(code), status)
    # Not from the status, so that a program which reads only numbers need not compile the flags.
    failed = functools.reduce(xp.logical_or, (applies for applies, _ in failures))
    numbers = {name: getattr(estimates, name) for name in (*_NUMBERS, "params", "coefficients")}

    def blank(leaf: Array) -> Array:
        return leaf if leaf.dtype == bool else xp.where(failed, np.nan, leaf)

    if xp is not np or failed:
        numbers = jax.tree.map(blank, numbers)
    converged = ~failed & (status != Status.NOT_CONVERGED)
    return dataclasses.replace(estimates, status=status, converged=converged, **numbers)
