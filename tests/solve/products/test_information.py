"""The information about the variances against dense matrices, and what it shows to be unknown."""

import dense
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js
from jaxsmooth._model import design as designs
from jaxsmooth._solve.identification.information import components, information, rival_pieces

RNG = np.random.default_rng(0)
X, Z, Y = RNG.normal(size=(3, 120))
FINE = np.arange(120) // 5
OTHER = RNG.integers(7, size=120)
WEIGHTS = RNG.uniform(0.5, 2, 120)
EFFECTS = {
    "intercepts": lambda: [js.intercepts(FINE, 24)],
    "classes": lambda: [js.slopes(FINE, X, 24, by=np.arange(24) % 3, n_classes=3)],
    "a class each": lambda: [js.intercepts(OTHER, 7, by=np.arange(7), n_classes=7)],
    "nested": lambda: [
        js.intercepts(FINE // 6, 4),
        js.slopes(FINE, np.c_[X, Z], 24),
        js.slopes(FINE // 2, Z, 12, correlated=False),
    ],
    "crossed": lambda: [js.slopes(FINE, X, 24), js.slopes(OTHER, Z, 7), js.intercepts(FINE % 5, 5)],
    "columns": lambda: [
        js.random_columns(np.c_[Z, Z**2], s) for s in ("shared", "diagonal", "full")
    ],
}


def dense_information(model, design):
    root = np.sqrt(WEIGHTS)[:, None]
    free = np.linalg.qr(root * np.c_[np.ones(120), X])[0]
    matrices = [np.eye(120)]
    for effect, grouping in zip(model.effects, design.groupings, strict=True):
        z = root * dense.indicators(
            effect.members.codes, grouping.n_groups, np.array(grouping.band(effect.members).values)
        )
        classes = np.zeros(grouping.n_groups) if grouping.classes is None else grouping.classes
        for kind in range(grouping.n_classes):
            chosen = np.diag(classes == kind)
            matrices += [z @ np.kron(chosen, place) @ z.T for place in components(grouping)]
    for i in rival_pieces(design):
        columns = root * np.array(design.piece_columns(design.pieces[i], [X]))
        matrices.append(columns @ columns.T)
    rest = np.eye(120) - free @ free.T
    flat = (rest @ np.array(matrices) @ rest).reshape(len(matrices), -1)
    return flat @ flat.T


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("k", [4, 30])
@pytest.mark.parametrize("name", EFFECTS)
def test_the_information_is_that_of_dense_matrices(name, k, sparse, monkeypatch):
    if sparse:
        monkeypatch.setattr(designs, "_LINKED_COLUMNS", 1)
        monkeypatch.setattr(designs, "_LINKED", 0)
    model = js.Model([js.cubic(X, k=k)], EFFECTS[name](), WEIGHTS)
    found = jax.tree.map(np.asarray, js.tune(model, Y, js.REML()))
    expected = dense_information(model, found.design)
    assert_allclose(information(found.design, found.moments).products, expected, 1e-8, 1e-8)


PAIRS = np.arange(120) // 2
VISIT = np.arange(120) % 2 * 1.0
GROWTH = Y + 2 * RNG.normal(size=60)[PAIRS] + 2 * VISIT * RNG.normal(size=60)[PAIRS]


@pytest.mark.parametrize("criterion", [js.GCV(), js.REML()], ids=["gcv", "reml"])
def test_two_visits_cannot_tell_slopes_from_noise(criterion):
    def tune(t):
        return js.tune(js.Model([js.linear(t)], [js.slopes(PAIRS, t, 60)]), GROWTH, criterion)

    times = np.stack([VISIT, 1e-4 * Z + VISIT, 2000 + 1e3 * VISIT, Z])
    batch = jax.jit(jax.vmap(tune))(times) if isinstance(criterion, js.REML) else None
    for i, t in enumerate(times):
        found = tune(t)
        known = i == 3
        assert found.status == (js.Status.OK if known else js.Status.UNIDENTIFIED)
        assert found.identified.sigma2 == known == found.identified.covariances[0][0, 1, 1]
        assert batch is None or batch.status[i] == found.status


def test_a_ridge_between_effects_shows_in_the_field_alone():
    effects = [js.intercepts(FINE, 24), js.intercepts(OTHER, 7), js.intercepts(23 - FINE, 24)]
    for spread in (1.0, 1e3):
        found = js.tune(js.Model(effects=effects), Y + spread * Z[FINE], js.REML())
        assert found.status == js.Status.OK and found.identified.sigma2
        assert [flags.item() for flags in found.identified.covariances] == [False, True, False]


def test_a_row_a_group_needs_weights_or_a_known_noise():
    effects = [js.intercepts(np.arange(120), 120)]
    y = X + Y / WEIGHTS**2
    assert js.tune(js.Model(effects=effects), y, js.REML()).status == js.Status.UNIDENTIFIED
    assert js.tune(js.Model(effects=effects), y, js.UBRE(1.0)).identified.covariances[0].all()
    assert js.tune(js.Model([], effects, WEIGHTS**4), y, js.REML()).status == js.Status.OK


@pytest.mark.parametrize("unit", [1e-60, 1e-8, 1e8, 1e60])
@pytest.mark.parametrize("heavy", [1.0, 1e10])
def test_units_and_heavy_rows_raise_no_false_alarm(unit, heavy):
    weights = np.where(np.arange(120) % 41 == 0, heavy, 1.0)
    effects = [js.slopes(FINE, unit * X, 24), js.intercepts(OTHER, 7)]
    found = js.tune(
        js.Model([js.linear(X)], effects, weights), Y / weights**0.5 + Z[FINE], js.REML()
    )
    assert all(np.all(flags) for flags in jax.tree.leaves(found.identified))
