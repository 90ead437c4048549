"""Checking the keywords of `fit`."""

import dataclasses

import numpy as np

from jaxsmooth._core.checks import choice, positive
from jaxsmooth._equations.criteria import GCV, REML, UBRE, Criterion
from jaxsmooth._equations.params import Params


def read_criterion(
    criterion: str | None, alpha: float, sigma2: float | None, noisy: bool
) -> Criterion:
    if criterion is None:
        criterion = "reml" if noisy else "gcv"
    name = choice(criterion, "criterion", ("gcv", "ubre", "reml"))
    alpha = positive(alpha, "alpha")
    if alpha < 1:
        raise ValueError(
            f"alpha must be at least 1, not {alpha:g}. It multiplies the cost of each degree of "
            "freedom; the level of an interval is an option of predict."
        )
    if noisy and (name == "ubre" or sigma2 is not None):
        raise ValueError(
            'criterion="ubre" and sigma2= take the noise as known, so noise= cannot go with them.'
        )
    if name == "ubre":
        if sigma2 is None:
            raise ValueError('criterion="ubre" needs the known noise variance, sigma2=.')
        return UBRE(positive(sigma2, "sigma2"), alpha)
    if sigma2 is not None:
        raise ValueError(f'sigma2= goes with criterion="ubre"; {name} estimates the variance.')
    if name == "reml" and alpha not in (1, 1.4):
        raise ValueError('alpha= goes with criterion="gcv" or "ubre"; REML has none.')
    return REML() if name == "reml" else GCV(alpha)


def check_optimizer(optimizer: object, params: object) -> None:
    if optimizer is None:
        return
    if params is not None:
        raise ValueError("Give params= to skip tuning, or optimizer= to tune, not both.")
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise ValueError(
            f"optimizer must be one of optax, such as optax.adam(0.1), not {optimizer!r:.60}."
        )


def read_params(params: object) -> Params | None:
    """`params` as NumPy vectors. The engine checks their lengths against the model."""
    if params is None:
        return None
    if not isinstance(params, Params):
        raise ValueError(
            "params must be a Params, such as Params(log_lambda=[0.0], log_sigma=[0.0]) or the "
            f"params of another fit, not {type(params).__name__}."
        )
    vectors = {}
    for field in dataclasses.fields(params):
        given = getattr(params, field.name)
        try:
            vector = np.atleast_1d(np.array(() if given is None else given, float))
        except (TypeError, ValueError):
            vector = np.array([np.nan])
        if vector.ndim != 1 or not np.isfinite(vector).all():
            raise ValueError(f"params.{field.name} must be a vector of finite numbers.")
        vectors[field.name] = vector
    if (vectors["theta"] < 0).any():
        raise ValueError("params.theta cannot be negative.")
    return Params(**vectors)
