"""Simulation studies like those of Gu and Ma's section 5.

Many replicates of a design are drawn, each is tuned by several criteria, and the loss of each fit
is compared with the least possible loss, the oracle's.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth._api.arrays.model import Parents, checked_model, known_parents, prepare_model
from jaxsmooth._api.arrays.solution import as_solution
from jaxsmooth._backend.checks import as_size
from jaxsmooth._backend.host.calls import hosted
from jaxsmooth._backend.host.views import OnViews
from jaxsmooth._backend.primitive.calls import blockwise, sealed
from jaxsmooth._backend.progress import progress_bar
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array, Flag, Scalar
from jaxsmooth._fit.fitting import tune_problem
from jaxsmooth._solve.criteria import GCV, REML, UBRE, Criterion, SolutionCriterion, Statistics
from jaxsmooth._solve.equations.estimates import Estimates
from jaxsmooth._solve.equations.problem import make_problem
from jaxsmooth.simulate import _losses
from jaxsmooth.simulate._designs import Sample

_NAMES = ("ubre", "gcv", "reml")


@pytree
class _Switch(SolutionCriterion):
    """The criterion at the position `which` of `_NAMES`, or at the next position the loss itself.

    Tracing a search takes about as long as a study's fits. With the criterion chosen by a traced
    number, one search serves them all.
    """

    which: Array
    alpha: Array
    sample: Sample
    kind: int = static()

    def _pick(self, function: Callable[[Criterion], Scalar | Flag]) -> Array:
        """`function` of the chosen criterion. The loss takes REML's."""
        is_ubre = self.which == 0
        is_gcv = self.which == 1
        # The criteria that are not chosen must stay finite, for the sake of the gradient.
        ubre = function(UBRE(jnp.where(is_ubre, self.sample.sigma2, 1.0), self.alpha))
        gcv = function(GCV(self.alpha * is_gcv))
        reml = function(REML())
        return jnp.where(is_ubre, ubre, jnp.where(is_gcv, gcv, reml))

    def score(self, fit: Statistics) -> Array:
        return self._pick(lambda criterion: criterion.score(fit))

    def __call__(self, estimates: Estimates) -> Array:
        loss = _losses.loss(self.sample, as_solution(estimates), self.kind)
        return jnp.where(self.unscaled(), loss, estimates.score)

    def unscaled(self) -> Array:
        return self.which == len(_NAMES)

    def deviance(self, score: Array, n: Array) -> Array:
        return self._pick(lambda criterion: criterion.deviance(score, n))

    def valid(self) -> Array:
        return self._pick(lambda criterion: criterion.valid())

    def rows_needed(self, rank: Array) -> Array:
        return self._pick(lambda criterion: criterion.rows_needed(rank))


def _record(sample: Sample, estimates: Estimates, kind: int) -> dict[str, Array]:
    """One fit's row of the study's table."""
    weights = jnp.ones(len(sample.y)) if sample.model.weights is None else sample.model.weights
    errors = jnp.where(weights > 0, sample.y - sample.mean, 0.0)
    record = {name: getattr(estimates, name) for name in ("score", "edf", "sigma2", "status")}
    record["loss"] = _losses.loss(sample, as_solution(estimates), kind)
    record["noise"] = (weights * errors**2).sum() / estimates.n
    for name, values in vars(estimates.params).items():
        record |= {f"{name}_{i}": values[i] for i in range(len(values))}
    return record


def _records(
    kind: int, sample: Sample, parents: Parents, which: Array, alphas: Array
) -> dict[str, Array]:
    """One replicate's rows of the table: one for each criterion."""
    prepared = prepare_model(sample.model, sample.y, parents)
    problem = make_problem(prepared.design, prepared.rows, prepared.offset)

    def fit(which: Array, alpha: Array) -> dict[str, Array]:
        criterion = _Switch(which, alpha, sample, kind)
        estimates = tune_problem(problem, criterion, None, prepared.valid, False)
        return _record(sample, estimates, kind)

    return jax.vmap(fit)(which, alphas)


@functools.cache
def _tuner(kind: int) -> Callable[..., dict[str, Array]]:
    """The fits of one replicate already fill a CPU's cache, so a block has one."""
    records = functools.partial(_records, kind)
    return functools.partial(blockwise, records, records, None, block=lambda _: 1)


def _settings(criteria: Sequence[str], alphas: Sequence[float]) -> list[tuple[str, float]]:
    """Each criterion with each alpha. REML has no alpha, so it appears once, with NaN."""
    criteria = [criteria] if isinstance(criteria, str) else list(criteria)
    if not criteria or not set(criteria) <= set(_NAMES):
        raise ValueError(f"criteria must be some of {_NAMES}, not {criteria}.")
    values = np.asarray(alphas, float).ravel()
    if not values.size or not np.all((values > 0) & np.isfinite(values)):
        raise ValueError(f"alphas must be positive numbers, not {alphas}.")
    settings = []
    for criterion in criteria:
        if criterion == "reml":
            settings.append((criterion, np.nan))
        else:
            settings += [(criterion, float(alpha)) for alpha in values]
    return settings


@hosted
def study(
    design: Callable[[jax.Array], Sample],
    key: jax.Array,
    replicates: int = 100,
    *,
    criteria: Sequence[str] = ("ubre", "gcv"),
    alphas: Sequence[float] = (1.0, 1.2, 1.4, 1.6, 1.8),
    oracle: bool = True,
    kind: int = 3,
    batch_size: int = 25,
    progress: bool | None = None,
) -> dict[str, np.ndarray]:
    """Draw replicates with `design(key)`, and tune each by every criterion and alpha.

    The result is a table with a row for each fit, as a dict of columns that any frame library
    takes: replicate, criterion, alpha, loss (of this `kind`), noise (e'e / n), score, edf, sigma2,
    status, and the parameters (log_lambda_0, ...). With `oracle` each replicate has a row for the
    oracle too, and efficacy is the oracle's loss over the row's.

    Replicate i uses `jax.random.fold_in(key, i)`. At most `batch_size` run at a time, on the
    key's device.

    >>> import jax, jaxsmooth as js
    >>> def design(key):
    ...     return js.simulate.real(key, n=40, subjects=4, k=8)
    >>> table = js.simulate.study(design, jax.random.key(0), replicates=2, alphas=[1.4])
    >>> table["criterion"].tolist()
    ['ubre', 'gcv', 'oracle', 'ubre', 'gcv', 'oracle']
    """
    replicates = as_size(replicates, "replicates")
    batch_size = as_size(batch_size, "batch_size")
    settings = _settings(criteria, alphas)
    if oracle:
        settings.append(("oracle", np.nan))
    labels, row_alphas = zip(*settings, strict=True)
    which = np.array([(*_NAMES, "oracle").index(label) for label in labels])

    def draw(key: jax.Array, index: Array) -> tuple[Sample, Parents]:
        sample = OnViews(design)(jax.random.fold_in(key, index))
        if not isinstance(sample, Sample):
            raise ValueError(f"design must return a Sample, not {type(sample).__name__}.")
        if getattr(sample.model, "family", None) is not None:
            raise ValueError(
                "A study compares the criteria for Gaussian noise, so the model cannot have "
                "family=. Use jax.vmap over tune."
            )
        model, y = checked_model(sample.model, sample.y, tuned=True)
        return dataclasses.replace(sample, model=model, y=y), known_parents(model)

    key = jnp.asarray(key)  # the study runs on its device
    tuned_alphas = np.nan_to_num(row_alphas, nan=1.0)

    def replicate(index: Array) -> dict[str, Array]:
        """The draw is compiled by itself, since NumPy cannot replay JAX's random numbers."""
        return sealed(_tuner(kind), False, *sealed(draw, False, key, index), which, tuned_alphas)

    # Batches of one size share the draw's program. The surplus of the last is dropped below.
    n_batches = math.ceil(replicates / batch_size)
    size = math.ceil(replicates / n_batches)
    batches = []
    bar = progress_bar("Replicates", replicates, progress)
    with jax.enable_x64(True), bar as advance:
        for first in range(0, replicates, size):
            batches.append(jax.device_get(jax.vmap(replicate)(first + np.arange(size))))
            advance(min(size, replicates - first))

    results = {
        name: np.concatenate([batch[name] for batch in batches])[:replicates] for name in batches[0]
    }
    table = {
        "replicate": np.repeat(np.arange(replicates), len(labels)),
        "criterion": np.tile(labels, replicates),
        "alpha": np.tile(row_alphas, replicates),
    }
    if oracle:
        table["efficacy"] = (results["loss"][:, -1:] / results["loss"]).ravel()
    return table | {name: column.ravel() for name, column in results.items()}
