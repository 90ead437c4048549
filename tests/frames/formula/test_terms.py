"""Unpenalised terms against least squares on the indicator columns that R's formulas span."""

from functools import reduce

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js
from jaxsmooth._frames.formula.formula import parse
from jaxsmooth._frames.spec.encoding import unpenalized_names


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    numbers = {name: 3 + rng.normal(size=300) for name in "xzy"}
    factors = {
        name: rng.choice([*"pqr"][:count], 300)
        for name, count in zip("abc", (3, 2, 2), strict=True)
    }
    return numbers | factors


def indicators(column):
    return column[:, None] == np.unique(column) if column.dtype.kind == "U" else column[:, None]


@pytest.mark.parametrize(
    "right",
    [
        "1",
        "a * b",
        "a:b",
        "a / b",
        "a:b + b:c",
        "a:b:c + a",
        "x:a",
        "a / x",
        "x + x:a",
        "x * z",
        "x:z",
        "x + x:z",
        "x:z:a + x + z:a",
        "x:z + x:z:a + z + x:a",
    ],
)
@pytest.mark.filterwarnings("error")
def test_terms_span_what_they_do_in_r(data, right):
    def product(first, second):
        return (first[:, :, None] * second[:, None]).reshape(300, -1)

    ones = np.ones((300, 1))
    terms = parse(f"y ~ {right}").terms
    blocks = [reduce(product, (indicators(data[a.column]) for a in term), ones) for term in terms]
    columns = np.hstack([ones, *blocks])
    coefficients, _, rank, _ = np.linalg.lstsq(columns, data["y"])
    fit = js.fit(f"y ~ {right}", data)
    assert_allclose(fit.fitted, columns @ coefficients, atol=1e-9)
    assert_allclose(fit.edf, rank)
    assert len(unpenalized_names(fit._record.spec)) == rank


def test_factors_have_treatment_contrasts(data):
    fit = js.fit("y ~ a", data)
    means = [data["y"][data["a"] == level].mean() for level in "pqr"]
    assert unpenalized_names(fit._record.spec) == ["Intercept", "a[q]", "a[r]"]
    assert_allclose(fit._record.estimates.coefficients, [means[0], *(means[1:] - means[0])])


def test_a_smooth_interaction_brings_its_margins(base, same):
    same(js.fit("y ~ s(x) + s(x):arm", base), js.fit("y ~ s(x) * arm", base))


def test_a_varying_coefficient_ignores_the_origin_of_its_covariate(base, same):
    moved = base | {"z": base["z"] + 1e6}
    same(js.fit("y ~ s(x) * z", moved), js.fit("y ~ s(x) * z", base))


def test_default_and_given_knots(base):
    def knots(right):
        given = js.Params(log_lambda=np.zeros(5 if "*" in right else 1), log_sigma=np.zeros(0))
        spec = js.fit(f"y ~ {right}", base, params=given)._record.spec
        return [margin.knots for margin in spec.margins]

    (default,) = knots("s(x)")
    assert len(default) == 33
    assert (default[0], default[-1]) == (base["x"].min(), base["x"].max())
    assert list(map(len, knots("s(x, k=5) * s(z)"))) == [5, 12]
    assert_allclose(knots('s(x, k="all")')[0], np.unique(base["x"]))
    assert_allclose(knots("s(x, knots=[1, 0, 0.3])")[0], [0, 0.3, 1])
