"""`solve`, `score`, `smoothing_matrix` and `tune`.

`solve` minimises the penalised least squares of (2.2) at given parameters, `smoothing_matrix` is A
of (2.5), and `tune` also chooses the parameters, by default as the minimum of (5.3). Here their
arguments are checked, and `dispatch.py` decides where the work runs.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxsmooth._api.arrays.dispatch import is_eager, run
from jaxsmooth._api.arrays.model import (
    Model,
    Parents,
    checked_model,
    given_rows,
    known_layer_rows,
    known_parents,
    prepare_model,
)
from jaxsmooth._api.arrays.origin import Origin
from jaxsmooth._api.arrays.precision import is_single
from jaxsmooth._api.arrays.prediction import determined, on_scale, screened, without_nan
from jaxsmooth._api.arrays.solution import Solution, as_solution
from jaxsmooth._api.arrays.subclasses import as_it_scores_now
from jaxsmooth._backend.arrays import namespace, numpy_rules
from jaxsmooth._backend.checks import as_real
from jaxsmooth._backend.float64.closure_conversion import engine_types, wide_kinds
from jaxsmooth._backend.float64.snapshots import snapshot
from jaxsmooth._backend.host.calls import hosted
from jaxsmooth._backend.host.views import OnViews
from jaxsmooth._backend.memory import amount, check_bytes
from jaxsmooth._backend.optimizers import GivenOptimizer, Optimizer, as_optimizer
from jaxsmooth._backend.primitive.calls import blockwise
from jaxsmooth._backend.types import Array, Scalar, Tree
from jaxsmooth._fit.fitting import fit_design
from jaxsmooth._fit.tuning.lowest import block_size
from jaxsmooth._fit.tuning.optimum import KEPT
from jaxsmooth._model.params import Params, as_params
from jaxsmooth._solve.criteria import GCV, REML, Criterion, UserCriterion
from jaxsmooth._solve.equations.estimates import Estimates
from jaxsmooth._solve.equations.posterior import Posterior
from jaxsmooth._solve.equations.row_values import row_values
from jaxsmooth._solve.products.layer_rows import LayerRows

AnyCriterion: TypeAlias = Criterion | Callable[[Solution], Scalar]

_MATRIX_ROWS = 20_000


def _on_every_row(estimates: Estimates, model: Model, missing: float = np.nan) -> Solution:
    """The solution, with predictions for the rows of weight zero, or else `missing`."""
    solution = as_solution(estimates)
    if model.weights is None:
        return dataclasses.replace(solution, fitted=on_scale(solution, solution.fitted))
    xp = namespace(solution)
    design = solution.design
    inputs, groups, good_x, good_z = screened(design, *given_rows(model))
    n = len(model.weights)
    finite, good = without_nan(solution)
    eta, fitted = row_values(design, finite.coefficients, finite.effects, inputs, groups, n)
    good_x = good_x & good & ((model.weights > 0) | determined(solution, inputs, n))
    offset = 0.0
    if model.offset is not None:
        offset = model.offset
        good_x = good_x & xp.isfinite(model.offset)
    return dataclasses.replace(
        solution,
        eta=xp.where(good_x, eta + offset, missing),
        fitted=xp.where(good_x & good_z, on_scale(solution, fitted + offset), missing),
    )


@numpy_rules()
def _fit(
    differentiable: bool,
    optimizer: Optimizer | None,
    model: Model,
    y: Array,
    parents: Parents,
    criterion: Criterion,
    params: Params | None,
    layer_rows: LayerRows | None = None,
) -> Solution:
    design, rows, offset, valid = prepare_model(model, y, parents)
    estimates = fit_design(
        design, rows, criterion, params, optimizer, valid, offset, differentiable, None, layer_rows
    )
    origin = Origin.of(model.terms, design, rows, criterion, tuned=params is None)
    return dataclasses.replace(_on_every_row(estimates, model), origin=origin)


def _tune(*arguments: Tree) -> Solution:
    """`_fit` with a search. Its differentiable form is traced only if a derivative is taken."""
    quick = functools.partial(_fit, False)
    differentiable = functools.partial(_fit, True)
    if namespace(arguments) is np:
        return quick(*arguments)
    return blockwise(quick, differentiable, KEPT, *arguments, block=block_size)


def _judge(estimates: Estimates, given: tuple[Callable[..., Array], Model | None]) -> Array:
    criterion, weighted = given
    return criterion(estimates, weighted)


def _user_criterion(
    function: Callable[[Solution], Scalar], model: Model, y: Array, parents: Parents
) -> UserCriterion:
    """A user's function of a solution, traced on the shapes that this model's solutions have."""

    @numpy_rules()
    def example(model: Model, y: Array, parents: Parents) -> Estimates:
        design, rows, offset, valid = prepare_model(model, y, parents)
        params = Params(**{name: jnp.zeros(m) for name, m in design.counts._asdict().items()})
        criterion = GCV() if design.family is None else REML()
        return fit_design(design, rows, criterion, params, None, valid, offset)

    def scalar(estimates: Estimates, model: Model | None) -> Array:
        with numpy_rules():  # zeros, as a NaN in padding would spoil any sum over the rows
            solution = _on_every_row(estimates, model or Model(), 0.0)
        value = jnp.asarray(OnViews(function)(solution))
        if value.shape or value.dtype != np.float64:
            raise ValueError(
                f"A criterion must return one float64, not {value.dtype} of shape {value.shape}. "
                "It gets a float64 solution, even with x64 off."
            )
        return value

    with engine_types():
        shapes = jax.eval_shape(example, *wide_kinds((model, y, parents)))
    weighted = None if model.weights is None else model
    return UserCriterion(_judge, (snapshot(scalar, shapes, wide_kinds(weighted)), weighted))


def _in_single(model: Model, y: Array) -> bool:
    return is_single((y, given_rows(model), model.weights, model.offset))


@hosted
def _call(
    model: Model,
    y: ArrayLike,
    criterion: AnyCriterion | None,
    params: Params | None,
    optimizer: GivenOptimizer | None,
) -> Solution:
    if y is None:
        raise ValueError("y must be a vector, not None.")
    model, y = checked_model(model, y, tuned=params is None)
    parents = known_parents(model)
    if criterion is None:
        criterion = REML() if model.noise or model.family is not None else GCV()
    if isinstance(criterion, Criterion):
        criterion = as_it_scores_now(type(criterion)(*map(_setting, vars(criterion).values())))
    elif callable(criterion) and not isinstance(criterion, type):
        criterion = _user_criterion(criterion, model, y, parents)
    else:
        raise ValueError(
            "criterion must be GCV(), UBRE(sigma2), REML(), ML() or a function of the solution, "
            f"not {criterion!r}."
        )
    arrays = as_optimizer(optimizer), model, y, parents, criterion, params
    single = _in_single(model, y)
    if params is None:
        layer_rows = None if not model.noise or is_eager(arrays) else known_layer_rows(model)
        solution = run(_tune, (), *arrays, layer_rows, single=single)
    else:
        solution = run(_fit, (True,), *arrays, single=single)
    assert solution.origin is not None
    solution.origin.made_by(criterion, tuned=params is None)
    return solution


def _setting(value: ArrayLike) -> Array:
    value = as_real(value, "A criterion's setting")
    if value.ndim:
        raise ValueError("A criterion's settings must be single numbers. Use jax.vmap for many.")
    return value


def tune(
    model: Model,
    y: ArrayLike,
    criterion: AnyCriterion | None = None,
    *,
    optimizer: GivenOptimizer | None = None,
) -> Solution:
    """The fit at the parameters that minimise `criterion`, by default `GCV(alpha=1.4)`.

    With a noise model or a family the default is `REML()`. The criterion may also be `ML`, `UBRE`
    or a differentiable function from a `Solution` to a number. `optimizer` is an optax optimiser;
    the default is Newton's method. Derivatives of the result include the movement of the tuned
    parameters, and with a family that of the mode.

    >>> import jaxsmooth as js, numpy as np
    >>> x = np.linspace(0, 6, 50)
    >>> y = np.sin(x) + 0.1 * np.cos(40 * x)  # a curve and a ripple
    >>> solution = js.tune(js.Model([js.cubic(x, k=10)]), y)
    >>> print(abs(solution.fitted - np.sin(x)).mean() < 0.03)
    True
    """
    return _call(model, y, criterion, None, optimizer)


def solve(
    model: Model, y: ArrayLike, params: Params, criterion: AnyCriterion | None = None
) -> Solution:
    """The minimiser of (2.2) at given parameters. `criterion` sets the solution's score.

    `ML()` also gives its own sigma2 or, with a family, its own unpenalised coefficients.

    >>> import jaxsmooth as js
    >>> model = js.Model(effects=[js.intercepts([0, 0, 1, 1, 2, 2], 3)])
    >>> solution = js.solve(model, [1, 3, 4, 6, 7, 9], js.Params(log_sigma=[0.0]))
    >>> print(solution.fitted.round(6))  # two thirds of the way from 5 to each group's mean
    [3. 3. 5. 5. 7. 7.]
    """
    return _call(model, y, criterion, as_params(params), None)


def score(
    model: Model, y: ArrayLike, params: Params, criterion: AnyCriterion | None = None
) -> Array:
    """The criterion at given parameters: a scalar to differentiate.

    >>> import jax, jaxsmooth as js
    >>> model = js.Model(effects=[js.intercepts([0, 0, 1, 1, 2, 2], 3)])
    >>> def gcv(log_sigma):
    ...     return js.score(model, [1, 3, 4, 6, 7, 9], js.Params(log_sigma=[log_sigma]))
    >>> with jax.enable_x64(True):
    ...     print(f"{jax.grad(gcv)(1.0):.2f}")
    1.51
    """
    return solve(model, y, params, criterion).score


def _matrix(model: Model, y: Array, parents: Parents, params: Params) -> Array:
    design, rows, _, valid = prepare_model(model, y, parents)
    solution = fit_design(design, rows, GCV(), params, None, valid)
    xp = namespace(solution)
    design = solution.design
    inputs, groups, good_x, good_z = screened(design, *given_rows(model))
    posterior = Posterior.of(dataclasses.replace(solution, sigma2=xp.ones(())))
    matrix = posterior.loadings(design.columns(inputs, n=len(y)), groups).covariance()
    if design.noise is not None and rows.noise is not None:
        matrix = design.noise.times_precision(matrix, rows.noise, rows.weights)
    elif rows.weights is not None:
        matrix = matrix * rows.weights
    return xp.where((solution.converged & good_x & good_z)[..., None], matrix, np.nan)


@hosted
def smoothing_matrix(model: Model, params: Params) -> Array:
    """A of (2.5), which maps y to the fitted values. It is n x n, so n must be small.

    >>> import jaxsmooth as js
    >>> model = js.Model([js.linear([0, 1, 2])])
    >>> print((6 * js.smoothing_matrix(model, js.Params())).round(6))
    [[ 5.  2. -1.]
     [ 2.  2.  2.]
     [-1.  2.  5.]]
    """
    if getattr(model, "family", None) is not None:
        raise ValueError("With a family the fit is not linear in y, so it has no smoothing matrix.")
    model, y = checked_model(model, None, tuned=False)
    subject = f"The smoothing matrix of {len(y):,} rows"
    size = 8.0 * len(y) ** 2
    remedy = "solve gives its trace and its product with y."
    if len(y) > _MATRIX_ROWS:
        raise ValueError(
            f"{subject} needs {amount(size)}; the limit is {_MATRIX_ROWS:,} rows. {remedy}"
        )
    copies = 2.0  # of the matrix, with its temporaries
    if model.noise:
        copies = 5.0
    elif model.effects:
        copies = 3.2
    check_bytes(size * copies, remedy, subject)
    arrays = model, y, known_parents(model), as_params(params)
    return run(_matrix, (), *arrays, single=_in_single(model, y))
