import dataclasses
import functools

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsmooth as js
from jaxsmooth import simulate

KEY = jax.random.key(0)
DESIGNS = {
    "real": (simulate.real, [0.5]),
    "latent": (simulate.latent, [0.5, 1.5]),
    "mixture": (simulate.mixture, [0.5, 0.0, 1.0]),
}


def indicators(sample):
    return [dense.indicators(e.members.codes, e.grouping.n_groups) for e in sample.model.effects]


def complement(z):
    return np.eye(len(z)) - z @ np.linalg.pinv(z)


def test_the_mixture_has_the_variances_of_section_5_3():
    samples = jax.vmap(simulate.mixture)(jax.random.split(KEY, 4000))
    x = samples.model.terms[0].margins[0].x
    assert_allclose(samples.eta, 3 * np.sin(2 * np.pi * x), atol=1e-12)
    assert_allclose(
        [x.mean(), x.var(), (samples.y - samples.mean).var()], [0.5, 1 / 12, 0.25], 0.01
    )
    covariance = np.cov((samples.mean - samples.eta)[:, [0, 9, 10, 50, 99]].T)
    cells = covariance[[0, 0, 0, 0, 3, 3], [0, 1, 2, 3, 3, 4]]
    assert_allclose(cells, [0.5, 0.5, 0.25, 0, 0.34, 0.09], atol=0.03)


def test_losses_are_those_of_section_4():
    sample = simulate.mixture(KEY, n=40, k=10)
    fit = js.solve(sample.model, sample.y, js.Params([-7.0], DESIGNS["mixture"][1]))
    subjects, clusters = indicators(sample)
    # With subjects inside clusters, what the cluster means leave of Z b is Z1 b1's share.
    subject_errors = fit.eta + subjects @ fit.effects[0][:, 0] - sample.mean
    expected = [
        fit.fitted - sample.mean,
        complement(np.c_[subjects, clusters]) @ (fit.eta - sample.eta),
        complement(clusters) @ subject_errors,
    ]
    for kind, errors in enumerate(expected, 1):
        assert_allclose(simulate.loss(sample, fit, kind), np.mean(errors**2), rtol=1e-10)


@pytest.mark.parametrize(("name", "kind"), [("real", 1), ("latent", 2), ("mixture", 3)])
def test_risks_match_monte_carlo_means_of_the_losses(name, kind):
    design, log_sigma = DESIGNS[name]
    sample = design(KEY, n=40, k=10)
    params = js.Params([-7.0], log_sigma)
    rng = np.random.default_rng(0)
    count = 20_000
    mean = np.asarray(sample.eta)
    for z, covariance in zip(indicators(sample), sample.covariances, strict=True):
        mean = mean + rng.normal(size=(count, z.shape[1])) * np.sqrt(covariance.ravel()) @ z.T

    def loss(mean, y):
        drawn = dataclasses.replace(sample, mean=mean, y=y)
        return simulate.loss(drawn, js.solve(sample.model, y, params), kind)

    losses = jax.jit(jax.vmap(loss))(mean, mean + 0.5 * rng.normal(size=mean.shape))
    error = losses.std() / count**0.5
    assert error < 0.01 * losses.mean()
    assert abs(simulate.risk(sample, params, kind) - losses.mean()) < 3.5 * error


def custom_design(key):
    x = np.linspace(0, 1, 40)
    codes = np.arange(40) % 4
    normal = jax.random.normal(key, (44,))
    eta = np.sin(6 * x)
    mean = eta + 0.4 * normal[40:][codes]
    model = js.Model([js.cubic(x, k=10)], [js.intercepts(codes, 4)])
    return simulate.Sample(model, mean + 0.3 * normal[:40], eta, mean, 0.09)


def test_a_study_of_a_custom_design_is_the_fits_one_by_one(capsys):
    options = {"criteria": ["ubre", "gcv", "reml"], "alphas": [1.2], "batch_size": 3}
    table = simulate.study(custom_design, KEY, 7, progress=True, **options)
    assert "7/7" in capsys.readouterr().err
    assert {len(column) for column in table.values()} == {28}
    assert_array_equal(table["criterion"][24:], ["ubre", "gcv", "reml", "oracle"])
    assert table["efficacy"].max() <= 1 + 1e-9 and not table["status"].any()
    sample = custom_design(jax.random.fold_in(KEY, 6))
    for row, criterion in enumerate([js.UBRE(0.09, 1.2), js.GCV(1.2), js.REML()], 24):
        fit = js.tune(sample.model, sample.y, criterion)
        assert_allclose(table["score"][row], fit.score, rtol=1e-9)
        assert_allclose(table["loss"][row], np.mean((fit.fitted - sample.mean) ** 2), rtol=1e-6)
    grid = [js.Params([a], [b]) for a in np.arange(-14, -4, 0.5) for b in np.arange(-6, 5.0)]
    lowest = min(
        np.mean((js.solve(sample.model, sample.y, p).fitted - sample.mean) ** 2) for p in grid
    )
    assert 0.97 * lowest < table["loss"][27] <= lowest


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: simulate.study(simulate.real, KEY, criteria=["aic"]), "criteria must be"),
        (lambda: simulate.study(simulate.real, KEY, alphas=[]), "alphas must be"),
        (lambda: simulate.study(simulate.real, KEY, 0), "at least 1"),
        (lambda: simulate.study(lambda key: jnp.ones(3), KEY), "must return a Sample"),
        (lambda: simulate.real(KEY, sigma2=-1), "sigma2 must not"),
        (lambda: simulate.real(KEY, n=5), "10 subjects"),
        (lambda: simulate.risk(custom_design(KEY), js.Params([0.0], [0.0])), "covariances"),
    ],
)
def test_a_misuse_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_efficacies_agree_with_an_independent_grid_search():
    """The figures come from a grid search over 1,000 other replicates of section 5.1."""
    table = simulate.study(simulate.real, KEY, 1000, criteria=["gcv"])
    efficacy, sigma2 = (table[name].reshape(1000, 6)[:, :5] for name in ("efficacy", "sigma2"))
    assert efficacy.max() <= 1 + 1e-9
    # Three standard errors of a difference between two such studies.
    assert_allclose(np.median(efficacy, 0), [0.90, 0.89, 0.87, 0.83, 0.78], atol=0.025)
    assert_allclose(np.quantile(efficacy, 0.05, 0), [0.53, 0.65, 0.61, 0.54, 0.48], atol=0.06)
    assert_allclose(np.median(sigma2, 0), [0.242, 0.246, 0.250, 0.253, 0.257], atol=0.007)


@pytest.mark.slow
def test_gcv_tracks_the_loss_more_closely_as_n_grows():
    def gap(n):
        design = functools.partial(simulate.real, n=n, subjects=round(n**0.5), k=30)
        t = simulate.study(design, KEY, criteria=["gcv"], alphas=[1.0], oracle=False)
        return np.median(abs(t["score"] - t["loss"] - t["noise"]) / t["loss"])

    assert gap(6400) < 0.7 * gap(100)


def test_a_study_refuses_a_family():
    def design(key):
        sample = js.simulate.real(key, k=10)
        model = dataclasses.replace(sample.model, family=js.Poisson())
        return dataclasses.replace(sample, model=model)

    with pytest.raises(ValueError, match="cannot have family="):
        js.simulate.study(design, jax.random.key(0), 2)
