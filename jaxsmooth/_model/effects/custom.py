"""A random effect whose Z, and perhaps whose Sigma, the user gives, as in (2.1) and (2.2)."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxsmooth._backend.checks import as_real
from jaxsmooth._backend.float64.snapshots import as_data
from jaxsmooth._backend.host.calls import hosted
from jaxsmooth._backend.host.views import OnViews
from jaxsmooth._backend.tree import is_traced
from jaxsmooth._backend.types import Array
from jaxsmooth._model.effects.grouping import Effect, Grouping, Membership

_STRUCTURES = ("shared", "diagonal", "full")


@hosted
def random_columns(
    columns: ArrayLike,
    sigma: str | Callable[[Array], Array] = "shared",
    *,
    start: ArrayLike | None = None,
) -> Effect:
    """The random effect `Z b` for a dense n x p matrix Z, penalised by `b' Sigma b`.

    `sigma` is "shared" (one variance), "diagonal" (p variances), "full" (the p(p+1)/2 entries of a
    Cholesky factor), or a function in `jax.numpy` from a vector of unconstrained parameters to the
    positive definite Sigma. A function's parameters are `Params.custom`; they are tuned from
    `start`, and should be on a scale like the logarithm's.

    >>> import jaxsmooth as js, numpy as np
    >>> z = np.eye(3)[[0, 0, 1, 1, 2, 2]]
    >>> solution = js.tune(js.Model(effects=[js.random_columns(z)]), [1, 3, 4, 6, 7, 9], js.REML())
    >>> print(solution.covariances[0][0].diagonal().round(2))
    [8. 8. 8.]
    """
    columns = as_real(columns, "columns")
    if columns.ndim < 2:
        raise ValueError(f"columns must be an n x p matrix, not shape {columns.shape}.")
    if not callable(sigma) and sigma not in _STRUCTURES:
        raise ValueError(f"sigma must be a function or one of {_STRUCTURES}, not {sigma!r}.")
    if callable(sigma) == (start is None):
        raise ValueError("Give start, the first values of its parameters, with a function sigma.")
    members = Membership(np.zeros(columns.shape[:-1], int), columns)
    center = np.zeros((*columns.shape[:-2], columns.shape[-1]))
    if not callable(sigma):
        return Effect(members, Grouping(1, intercept=False, center=center, structure=sigma))
    assert start is not None
    start = as_real(start, "start")
    if not start.ndim:
        start = start[None]
    penalty = _snapshot_of(sigma, start)
    # Traced values that sigma closes over must become leaves at once, since the effect may outlive
    # their trace. Any other function is read afresh at each fit, by `with_current_sigma`.
    if not is_traced(penalty):
        penalty = Partial(OnViews(sigma))
    grouping = Grouping(
        1, intercept=False, center=center, structure="full", penalty=penalty, start=start
    )
    return Effect(members, grouping)


def _snapshot_of(sigma: Callable[[Array], Array], start: Array) -> Partial:
    return as_data(sigma, jax.ShapeDtypeStruct(start.shape[-1:], np.float64))


def with_current_sigma(effect: Effect) -> Effect:
    """The effect, with any function sigma replaced by a snapshot of what it computes at present."""
    grouping = effect.grouping
    if grouping.penalty is None or not isinstance(grouping.penalty.func, OnViews):
        return effect
    assert grouping.start is not None
    penalty = _snapshot_of(grouping.penalty.func.function, grouping.start)
    return dataclasses.replace(effect, grouping=dataclasses.replace(grouping, penalty=penalty))
