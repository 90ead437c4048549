import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js

DATA = {"y": np.array([2, 5, 3, 7]), "row": np.array([*"abcd"]), "n": np.full(4, 10)}


@pytest.mark.parametrize(
    ("options", "means"),
    [({"family": "poisson"}, DATA["y"]), ({"family": "binomial", "trials": "n"}, DATA["y"] / 10)],
)
def test_counts_may_have_a_coefficient_for_each_row(options, means):
    fit = js.fit("y ~ row", DATA, criterion="ml", **options)
    assert_allclose(fit.fitted, means, rtol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "negative_binomial", "gamma"])
def test_other_responses_may_not(family):
    data = DATA | {"y": DATA["y"] > 4} if family == "binomial" else DATA
    with pytest.raises(ValueError, match="different level in every row"):
        js.fit("y ~ row", data, family=family)
