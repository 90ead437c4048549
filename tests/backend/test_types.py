"""The shapes that annotations state are those of the arrays in real fits."""

import typing
from typing import Annotated, NamedTuple

import dense
import jax
import numpy as np
import pytest

import jaxsmooth as js
from jaxsmooth._solve.equations import reduce
from jaxsmooth._solve.equations.elimination import evaluate_system
from jaxsmooth._solve.equations.posterior import Posterior
from jaxsmooth._solve.equations.reduce import cheap_forms


def stated_axes(hint):
    if typing.get_origin(hint) is Annotated:
        return hint.__metadata__[0].split()
    return next(filter(None, map(stated_axes, typing.get_args(hint))), None)


def checks(value):
    """For each array with a stated shape, however deep: its name, and whether it has that shape."""
    if not type(value).__module__.startswith(("jaxsmooth", __name__)):
        for item in value if isinstance(value, tuple | list) else ():
            yield from checks(item)
        return
    sizes = {}
    for name, hint in typing.get_type_hints(type(value), include_extras=True).items():
        field = getattr(value, name)
        axes = stated_axes(hint)
        if axes is None or field is None:
            yield from checks(field)
            continue
        for array in field if isinstance(field, tuple) else [field]:
            known = {} if isinstance(field, tuple) else sizes  # each effect has its own sizes
            pairs = zip(axes, array.shape, strict=False)
            agree = all(axis == "_" or known.setdefault(axis, n) == n for axis, n in pairs)
            yield f"{type(value).__name__}.{name}", agree and array.ndim == len(axes)


X, CODES, Y = dense.grouped_data(0, groups=12)
MODELS = {
    "spectral": ([js.cubic(X, k=20)], [js.intercepts(CODES, 12)]),
    "pooled": ([js.periodic(X, k=5, period=3)], [js.intercepts(np.arange(60) % 20, 20)]),
    "chain": (
        [js.product(js.cubic(X, k=5), js.factor(CODES % 3, 3)), js.linear(X**3)],
        [js.slopes(CODES, X, 12, by=np.arange(12) % 3, n_classes=3), js.intercepts(CODES // 3, 4)],
    ),
    "own": ([js.thin_plate(np.c_[X, Y], k=7), js.penalized(np.c_[X**2, X**3], np.eye(2))], []),
}


@pytest.mark.parametrize("name", MODELS)
def test_stated_shapes_hold(name, monkeypatch):
    monkeypatch.setattr(reduce, "FEW_GROUPS", 0)
    model = js.Model(*MODELS[name])
    count = {"spectral": (1, 1, 0), "pooled": (1, 1, 0), "chain": (2, 7, 3), "own": (2, 0, 0)}
    lambdas, variances, below = map(np.zeros, count[name])
    solution = js.solve(model, Y, js.Params(lambdas, variances, cholesky=below))
    solution = jax.tree.map(np.asarray, solution)
    forms = cheap_forms(solution.design, solution.moments, js.GCV())
    posterior = Posterior.of(solution)
    inputs = [margin.x for term in model.terms for margin in term.margins]
    members = [effect.members for effect in model.effects]
    loadings = posterior.loadings(solution.design.columns(inputs), members)
    evaluation = evaluate_system(forms.cheapest, solution.roots)
    found = list(checks([solution, forms, posterior, loadings, evaluation, members]))
    assert len(found) > 20 and not [name for name, holds in found if not holds]


class Pair(NamedTuple):
    square: Annotated[np.ndarray, "rows rows"]
    vector: Annotated[np.ndarray, "rows"] | None


@pytest.mark.parametrize("shapes", [((2, 3), 2), ((2, 2), 3), ((2, 2), (2, 1))])
def test_a_wrong_shape_is_noticed(shapes):
    assert not all(holds for _, holds in checks(Pair(*map(np.zeros, shapes))))
