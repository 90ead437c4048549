"""Checking the keywords of `fit` and `predict`."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsmooth._engine.criteria import GCV, REML, UBRE
from jaxsmooth._engine.params import Params

Criterion = GCV | UBRE | REML


def choice(value: Any, name: str, allowed: Sequence[str]) -> str:
    if not isinstance(value, str) or value.lower() not in allowed:
        raise ValueError(f"{name} must be {' or '.join(map(repr, allowed))}, not {value!r:.60}.")
    return value.lower()


def positive(value: Any, name: str, below: float = math.inf) -> float:
    number = value.item() if getattr(value, "shape", None) == () else value
    if (
        isinstance(number, bool)
        or not isinstance(number, numbers.Real)
        or not 0 < float(number) < below
    ):
        limit = "a positive number" if below == math.inf else f"between 0 and {below:g}"
        raise ValueError(f"{name} must be {limit}, not {value!r:.60}.")
    return float(number)


def read_criterion(criterion: Any, alpha: Any, sigma2: Any) -> Criterion:
    name = choice(criterion, "criterion", ("gcv", "ubre", "reml"))
    alpha = positive(alpha, "alpha")
    if alpha < 1:
        raise ValueError(
            f"alpha must be at least 1, not {alpha:g}. It multiplies the cost of each degree of "
            "freedom; the level of an interval is an option of predict."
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


def check_optimizer(optimizer: Any, params: Any) -> None:
    if optimizer is None:
        return
    if params is not None:
        raise ValueError("Give params= to skip tuning, or optimizer= to tune, not both.")
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise ValueError(
            f"optimizer must be one of optax, such as optax.adam(0.1), not {optimizer!r:.60}."
        )


def read_params(params: Any) -> Params | None:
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
