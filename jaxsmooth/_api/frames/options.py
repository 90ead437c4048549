"""Checks the keywords of `fit`, and turns them into the objects that a fit takes."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxsmooth._backend.checks import choice, positive
from jaxsmooth._backend.host.devices import Devices
from jaxsmooth._backend.optimizers import GivenOptimizer, Optimizer, as_optimizer
from jaxsmooth._frames.data.columns import refuse_traced
from jaxsmooth._frames.formula.formula import Formula
from jaxsmooth._frames.spec.response import FamilyRequest
from jaxsmooth._model.families.built_in import FAMILIES, names_with_trials
from jaxsmooth._model.params import Params
from jaxsmooth._solve.criteria import GCV, ML, REML, UBRE, Criterion

_GAUSSIAN_ALPHA = 1.4


def _families_with_trials() -> str:
    return " or ".join(f'family="{name}"' for name in names_with_trials())


def read_family(
    family: str, link: str | None, trials: str | ArrayLike | None, noisy: bool, batched: bool
) -> FamilyRequest | None:
    """None stands for a Gaussian response, which needs no `Family`."""
    if not isinstance(family, str | None):
        raise ValueError(
            f'family must be a name, such as "binomial", not {type(family).__name__}. Objects such '
            "as Binomial() and likelihood(f) go with Model and tune."
        )
    name = choice(family, "family", ("gaussian", *FAMILIES))
    links = list(FAMILIES.get(name, ["identity"]))
    link = links[0] if link is None else choice(link, f'With family="{name}", link', links)
    if trials is not None and name not in names_with_trials():
        raise ValueError(f'trials= goes with {_families_with_trials()}, and not with "{name}".')
    if name not in FAMILIES:
        return None
    if noisy:
        raise ValueError(
            f'noise= describes Gaussian noise, so it cannot go with family="{name}". For '
            "correlation within groups, use random effects, such as (s(t) | g)."
        )
    if batched:
        raise ValueError(
            f'family="{name}" cannot be fitted from batches, as every step reads all the rows. '
            "Read the columns that the model needs into one frame."
        )
    return FamilyRequest(name, link, trials)


def check_formula(formula: Formula, request: FamilyRequest | None) -> None:
    """Refuse a formula that does not suit the family."""
    if request is not None and not (formula.intercept or formula.terms):
        raise ValueError(f'family="{request.name}" needs the intercept, or some other fixed term.')
    if formula.trials is None:
        return
    if request is None or not request.family.has_trials:
        raise ValueError(
            f"cbind(successes, failures) goes with {_families_with_trials()}. For several "
            "responses, use fit_many."
        )
    if request.trials is not None:
        raise ValueError("Give cbind(successes, failures) or trials=, not both.")


def read_criterion(
    criterion: str | None,
    alpha: float | None,
    sigma2: float | None,
    noisy: bool,
    request: FamilyRequest | None,
) -> Criterion:
    if criterion is None:
        criterion = "reml" if noisy or request else "gcv"
    name = choice(criterion, "criterion", ("gcv", "ubre", "reml", "ml"))
    alpha_is_given = alpha is not None
    if alpha is not None:
        alpha = positive(alpha, "alpha")
    elif request is not None:
        alpha = request.family.gcv_alpha
    else:
        alpha = _GAUSSIAN_ALPHA
    if request and (name == "ubre" or sigma2 is not None):
        raise ValueError(
            f'criterion="ubre" and sigma2= are for Gaussian noise, not family="{request.name}".'
        )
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
    if name == "gcv":
        return GCV(alpha)
    if alpha_is_given and (name == "ml" or request or alpha not in (1, _GAUSSIAN_ALPHA)):
        raise ValueError(f'alpha= goes with criterion="gcv" or "ubre"; {name.upper()} has none.')
    return REML() if name == "reml" else ML()


def check_progress(progress: object) -> None:
    if not (progress is None or isinstance(progress, bool)):
        raise ValueError(f"progress must be True, False or None, not {progress!r:.60}.")


def read_optimizer(optimizer: GivenOptimizer | None, params: object) -> Optimizer | None:
    if optimizer is not None and params is not None:
        raise ValueError("Give params= to skip tuning, or optimizer= to tune, not both.")
    return as_optimizer(optimizer)


def read_devices(device: object) -> Devices | None:
    if device is None:
        return None
    devices: list[Any]
    if isinstance(device, np.ndarray):
        devices = device.ravel().tolist()
    elif isinstance(device, Sequence):
        devices = list(device)
    else:
        devices = [device]
    if not devices or not all(isinstance(entry, jax.Device) for entry in devices):
        raise ValueError(
            'device must be a jax.Device or a sequence of them, such as jax.devices("gpu"), not '
            f"{device!r:.60}. Leave it out for the host."
        )
    if len(set(devices)) < len(devices):
        raise ValueError(f"device lists a device twice: {device!r:.100}.")
    platforms = sorted({entry.platform for entry in devices})
    if len(platforms) > 1:
        raise ValueError(f"device must be of one platform, and not {' and '.join(platforms)}.")
    if any(entry.process_index != jax.process_index(entry.client) for entry in devices):
        raise ValueError(
            "device has devices of another process. Give jax.local_devices(), or for rows on "
            "several hosts use tune."
        )
    return Devices.of(devices)


def read_params(params: object) -> Params | None:
    """`params` as NumPy vectors. The fit checks their lengths against the model."""
    if params is None:
        return None
    if not isinstance(params, Params):
        raise ValueError(
            "params must be a Params, such as Params(log_lambda=[0.0], log_sigma=[0.0]) or the "
            f"params of another fit, not {type(params).__name__}."
        )
    refuse_traced(params, "params")
    vectors = {}
    for field in dataclasses.fields(params):
        given = getattr(params, field.name)
        if given is None:
            given = ()
        try:
            vector = np.atleast_1d(np.array(given, float))
        except (TypeError, ValueError):
            vector = np.array([np.nan])
        if vector.ndim != 1 or not np.isfinite(vector).all():
            raise ValueError(f"params.{field.name} must be a vector of finite numbers.")
        vectors[field.name] = vector
    if (vectors["theta"] < 0).any():
        raise ValueError("params.theta cannot be negative.")
    return Params(**vectors)
