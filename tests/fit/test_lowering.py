"""Whole traced fits lower for CUDA, and never call back to the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsmooth as js

N = 40_000
GROUPS = 8  # so many rows go in chunks


def student(y, eta, params):
    return -params[0] - 2 * jnp.log1p(((y - eta) / jnp.exp(params[0])) ** 2 / 3)


KINDS = {
    "logit": lambda x, codes: {"family": js.Binomial(5)},
    "probit": lambda x, codes: {"family": js.Binomial(link="probit")},
    "cloglog": lambda x, codes: {"family": js.Binomial(link="cloglog")},
    "poisson": lambda x, codes: {"family": js.Poisson()},
    "negative_binomial": lambda x, codes: {"family": js.NegativeBinomial()},
    "gamma": lambda x, codes: {"family": js.Gamma()},
    "likelihood": lambda x, codes: {"family": js.likelihood(student, start=[0.0])},
    "ar1": lambda x, codes: {"noise": [js.ar1(x, codes)]},
    "variance": lambda x, codes: {"noise": [js.variance(x), js.variance(codes, GROUPS)]},
}


def lowers(kind, fit):
    def score(x, codes, y):
        return fit(
            js.Model([js.cubic(x, k=20)], [js.intercepts(codes, GROUPS)], **kind(x, codes)), y
        )

    rows = [jax.ShapeDtypeStruct((N,), dtype) for dtype in (np.float64, np.int64, np.float64)]
    text = jax.export.export(jax.jit(score), platforms=["cuda"])(*rows).mlir_module()
    assert "cusolver" in text and "@lapack" not in text and "callback" not in text


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_the_search_of_each_family_and_noise_model(name):
    lowers(KINDS[name], lambda model, y: js.tune(model, y).score)


@pytest.mark.parametrize("name", KINDS)
def test_the_solve_of_each(name):
    of_kind = {"negative_binomial": {"log_dispersion": [0.0]}, "gamma": {"log_dispersion": [0.0]}}
    of_kind |= {"likelihood": {"likelihood": [0.0]}, "ar1": {"correlation_length": [1.0]}}
    of_kind |= {"variance": {"log_sd": np.zeros(GROUPS)}}
    params = js.Params(log_lambda=[0.0], log_sigma=[0.0], **of_kind.get(name, {}))
    lowers(KINDS[name], lambda model, y: js.score(model, y, params))
