"""What a notebook shows."""

from xml.etree import ElementTree

import numpy as np
import pytest

import jaxsmooth as js

LABEL = "<script>alert('&')</script>"
COLUMN = '<img src="x">'


@pytest.fixture(scope="module")
def fit(base):
    data = {"y": base["y"], "x": base["x"], COLUMN: np.where(base["arm"] == "a", "!", LABEL)}
    data["<i>"] = np.array([f"<b>{g}" for g in base["g"]])
    return js.fit(f"y ~ s(x, k=8) + `{COLUMN}` + (1 | `<i>`)", data, criterion="reml")


@pytest.mark.parametrize(
    ("result", "text"),
    [
        (lambda fit: fit, LABEL),
        (lambda fit: fit.summary(), LABEL),
        (lambda fit: fit.coefficients(), "<script>"),
        (lambda fit: fit.tests(), COLUMN),
        (lambda fit: fit.variance_intervals(), "<i>"),
        (lambda fit: js.compare(fit, fit), COLUMN),
        (lambda fit: fit.difference(COLUMN), LABEL),
        (lambda fit: fit.random_effects["<i>"], "<b>0"),
        (lambda fit: fit.curves(), "and 182 more rows"),
        (lambda fit: fit.predict({"x": [0.5], COLUMN: LABEL}, random=False), "upper"),
    ],
)
def test_it_is_a_table_in_which_labels_are_only_text(fit, result, text):
    root = ElementTree.fromstring(result(fit)._repr_html_())
    tags = {element.tag for element in root.iter()}
    assert {"table", "td"} <= tags <= {"div", "p", "table", "thead", "tbody", "tr", "th", "td"}
    assert text in "".join(root.itertext())
    for table in root.iter("table"):
        assert len({len(row) for row in table.iter("tr")}) == 1


def test_it_has_the_numbers_of_the_text(fit):
    cells = [cell.text for cell in ElementTree.fromstring(fit.tests()._repr_html_()).iter("td")]
    assert cells[:2] == ["s(x)", f"{fit.tests().statistic[0]:.6g}"]
    assert " ".join(cells).split() == str(fit.tests()).split()[5:]
