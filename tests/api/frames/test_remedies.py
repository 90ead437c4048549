"""Each message fires where it should, and its remedy, once followed, gives a sound fit."""

import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.special import expit

import jaxsmooth as js

N = 240


def make_data():
    """30 groups of 8 visits. The noise sd of `y`, and of each variant of it, is 0.3."""
    rng = np.random.default_rng(0)
    g = np.arange(N) // 8
    level = rng.normal(size=30)[g]
    noise = rng.normal(0, 0.3, N)
    d = pd.DataFrame({"g": g, "t": np.arange(N) % 8, "x": rng.random(N), "level": level})
    d = d.assign(f=np.array([*"abc"])[np.arange(N) % 3], arm=np.array([*"uv"])[g % 2])
    d = d.assign(row=np.arange(N), size=rng.normal(size=30)[g], y=d.x + level + noise)
    d["vast"] = 1e9 * level + noise
    d["steps"] = 1e5 * level + noise
    d["sloped"] = d.y + (3 + rng.normal(size=30)[g]) * d.x
    d["curved"] = d.y + np.sin(d.t) * rng.normal(2, 0.3, 30)[g]
    d["high"] = d.y + 10
    d["wide"] = np.exp(rng.normal(0, 4, N))
    d["wave"] = np.sin(np.log(d.wide) / 1.5) + noise
    d["negative"] = -d.wide
    d["signed"] = d.wide * np.where(d.index % 2, 1, -1)
    d["ranked"] = np.sin(d.signed.rank() / 20) + noise
    d["coded"] = d.x.where(d.index > 0, -99999)
    d["plain"] = d.x + noise
    d["flat"] = np.where(d.f == "a", 0.0, noise)
    d["k"] = rng.binomial(8, expit(d.x - 0.5 + level / 2))
    d["no_level"] = d.k * (d.f != "c")
    d["no_cell"] = d.k * ((d.f != "c") | (d.arm != "v"))
    d["share"] = d.k / 8
    d["one_two"] = 1 + (d.k > 4)
    d["answer"] = np.where(d.k > 4, "yes", "no")
    d["grade"] = pd.Categorical(d.one_two)
    d["of_group"] = g % 2
    d["exposure"] = rng.uniform(1, 5, N) * (d.index > 9)
    d["events"] = rng.poisson(d.exposure * np.exp(1 + 0.5 * d.x))
    return d


DATA = make_data()


def heard(formula, data=DATA, **options):
    """The fit, or None if it is refused; and all that was said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = js.fit(formula, data, **options)
        except ValueError as error:
            return None, str(error)
    return fit, " ".join(str(warning.message) for warning in caught)


def true_noise(fit):
    return 0.24 < fit.sigma2**0.5 < 0.36


def true_rate(fit):
    table = fit.coefficients()
    return (abs(table.estimate - [1, 0.5]) < 3 * table.se).all()


def finite_errors(fit):
    return fit.converged and fit.coefficients().se.max() < 2


class Case(NamedTuple):
    """`remedy` has the arguments that change. `{0}` in a formula is the message's first group."""

    call: dict
    message: str
    remedy: dict
    is_sound: object = true_noise


def binomial(formula, **options):
    return {"formula": formula, "family": "binomial", **options}


def reml(formula, **options):
    return {"formula": formula, "criterion": "reml", **options}


CASES = {
    "slope without the population's": Case(
        reml("sloped ~ (x | g)"),
        r"add (x) to the fixed terms",
        {"formula": "sloped ~ {0} + (x | g)"},
        lambda fit: true_noise(fit) and fit.variances["g"][1, 1] < 3,
    ),
    "curves without the population's": Case(
        reml("curved ~ x + (s(t) | g)"),
        r"add (s\(t\)) to the fixed terms",
        {"formula": "curved ~ x + {0} + (s(t) | g)"},
    ),
    "curves about a line": Case(
        reml("curved ~ x + t + (s(t) | g)"),
        r"add (s\(t\)) to the fixed terms",
        {"formula": "curved ~ x + {0} + (s(t) | g)"},
    ),
    "no intercept": Case(
        reml("high ~ 0 + x + (1 | g)"),
        "add the intercept",
        {"formula": "high ~ x + (1 | g)"},
        lambda fit: fit.variances["g"] < 2,
    ),
    "orders of magnitude": Case(
        reml("wave ~ s(wide)"), r"Put (log\(wide\)) in", {"formula": "wave ~ s({0})"}
    ),
    "orders of magnitude below zero": Case(
        reml("wave ~ s(negative)"), r"Put (log\(-negative\)) in", {"formula": "wave ~ s({0})"}
    ),
    "orders of magnitude from zero": Case(
        reml("wave ~ s(wide)", data=DATA.assign(wide=DATA.wide - DATA.wide.min())),
        r"Put (log\(wide \+ .*\)) in",
        {"formula": "wave ~ s({0})"},
    ),
    "orders of magnitude on both sides": Case(
        reml("ranked ~ s(signed)"), "its ranks", {"data": DATA.assign(signed=DATA.signed.rank())}
    ),
    "a code for a missing value": Case(
        reml("plain ~ s(coded)"), "codes for missing values", {"data": DATA[1:]}
    ),
    "slope on a property of the group": Case(
        reml("y ~ x + (size | g)"), "Leave it out of the random", {"formula": "y ~ x + (1 | g)"}
    ),
    "slope on a class of groups": Case(
        reml("y ~ x + (0 + x | g) + (C(of_group) | g)"),
        r"write (\(1 \| gr\(g, by=of_group\)\))",
        {"formula": "y ~ x + {0}"},
    ),
    "classes that cut across groups": Case(
        reml("y ~ x + (0 + t | g) + (1 | gr(g, by=f))"),
        r"write (gr\(.*\))\.",
        {"formula": "y ~ x + (1 | {0})"},
    ),
    "the same groups twice": Case(
        reml("y ~ x + (1 | g) + (1 | g:arm)"), "Remove one", {"formula": "y ~ x + (1 | g)"}
    ),
    "a group for each row": Case(
        reml("plain ~ x + (1 | row)"), "single row.*Remove it", {"formula": "plain ~ x"}
    ),
    "groups that differ vastly": Case(
        reml("vast ~ x + (1 | g)"), "a fixed factor", {"formula": "vast ~ x + C(g)"}
    ),
    "a response of the group": Case(
        reml("level ~ size + (1 | g)"),
        "one row for each, without that random effect",
        {"formula": "level ~ size", "data": DATA[::8]},
        finite_errors,
    ),
    "a weight that dwarfs the rest": Case(
        {"formula": "y ~ s(x) + (1 | g)", "weights": np.r_[1e16, np.ones(N - 1)]},
        r"^(?!.*fixed factor\.).*(Cap them|cap the weights)",
        {"weights": np.r_[10, np.ones(N - 1)]},
    ),
    "too few rows for GCV": Case(
        {"formula": "plain ~ x + f + t", "data": DATA[:6]},
        "use REML",
        {"criterion": "reml"},
        lambda fit: fit.converged,
    ),
    "too few rows for any criterion": Case(
        reml("plain ~ x + f + t", data=DATA[:5]),
        r"^(?!.*REML).*Remove terms",
        {"formula": "plain ~ x"},
        finite_errors,
    ),
    "too large a theta": Case(
        reml('plain ~ x + s(t, bs="exp", theta=9)'),
        r"at most ([\d.]+),",
        {"formula": 'plain ~ x + s(t, bs="exp", theta={0})'},
    ),
    "phi at its ceiling": Case(
        reml("steps ~ x", noise="ar1(t | g)"),
        r"^(?!.*Transform).*of its own: (\(1 \| g\))",
        {"formula": "steps ~ x + {0}"},
    ),
    "a level without noise": Case(
        reml("flat ~ x", noise="variance(f)"), "drop its rows", {"data": DATA[DATA.f != "a"]}
    ),
    "a variance along labels": Case(
        reml("plain ~ x + C(t)", noise="variance(t)"),
        r"write variance\(C\(t\)\)",
        {"noise": "variance(C(t))"},
    ),
    "a level without events": Case(
        binomial("no_level ~ f + x", trials=8),
        "no events where f is 'c'.*make their factor a random effect",
        {"formula": "no_level ~ x + (1 | f)"},
        lambda fit: fit.fitted[DATA.f == "c"].max() < 0.01,
    ),
    "a cell without events": Case(
        binomial("no_cell ~ f * arm", trials=8),
        r"f is 'c' and arm is 'v'.*write (\(1 \| f:arm\))",
        {"formula": "no_cell ~ f + arm + {0}"},
        lambda fit: fit.fitted[(DATA.f == "c") & (DATA.arm == "v")].max() < 0.02,
    ),
    "a binary response of the group": Case(
        binomial("of_group ~ size + (1 | g)"),
        "one row for each, without that random effect",
        {"formula": "of_group ~ size", "data": DATA[::8]},
        finite_errors,
    ),
    "a share": Case(
        binomial("share ~ x"),
        r"write cbind\(p \* n, \(1 - p\) \* n\)",
        {"formula": "cbind(share * 8, (1 - share) * 8) ~ x"},
        finite_errors,
    ),
    "ones and twos": Case(
        binomial("one_two ~ x"), "subtract (1)", {"formula": "I(one_two - {0}) ~ x"}, finite_errors
    ),
    "a response of text": Case(
        {"formula": "answer ~ x"},
        r'^(?!.*C\(answer\)).*family="binomial"',
        {"family": "binomial"},
        finite_errors,
    ),
    "a response of categories": Case(
        {"formula": "grade ~ x"}, 'use family="binomial"', {"family": "binomial"}, finite_errors
    ),
    "no exposure": Case(
        {"formula": "events ~ x + offset(log(exposure))", "family": "poisson"},
        r"^(?!.*log1p).*give it weight zero",
        {"weights": 1.0 * (DATA.exposure > 0)},
        true_rate,
    ),
    "the log of a count": Case(
        {"formula": "log(events) ~ x"},
        'fit events itself with family="negative_binomial"',
        {"formula": "events ~ x", "family": "negative_binomial"},
        finite_errors,
    ),
    "a tensor product from mgcv": Case(
        reml("plain ~ te(sqrt(x), t, size)"),
        r"as (s\(sqrt\(x\)\) \* s\(t\) \* s\(size\))",
        {"formula": "plain ~ {0}"},
    ),
    "factor smooths from mgcv": Case(
        reml('plain ~ s(x, of_group, bs="fs")'),
        r", or (.*C\(of_group\)) for fixed",
        {"formula": "plain ~ {0}"},
    ),
    "relative weights": Case(
        binomial("k ~ x", trials=8, weights=np.full(N, 1 / N)),
        "divide them by their mean",
        {"weights": np.ones(N)},
        finite_errors,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_remedy_helps(name):
    case = CASES[name]
    _, said = heard(**case.call)
    found = re.search(case.message, said)
    assert found, said
    mended = case.call | case.remedy
    fit, said = heard(**mended | {"formula": mended["formula"].format(*found.groups())})
    assert not said
    assert case.is_sound(fit)


@pytest.mark.parametrize("name", ["slope without the population's", "orders of magnitude"])
def test_batches_get_the_same_warning(name):
    call = CASES[name].call
    batches = call | {"data": lambda: (DATA[i : i + 50] for i in range(0, N, 50))}
    assert heard(**batches)[1] == heard(**call)[1] != ""


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + (t | g)",
        "sloped ~ s(x) + (x | g)",
        "sloped ~ poly(x, 2) + (x | g)",
        "line ~ s(wide)",
    ],
)
def test_sound_neighbours_are_quiet(formula):
    data = DATA.assign(line=DATA.wide / DATA.wide.max() + DATA.plain - DATA.x)
    assert not heard(formula, data, criterion="reml")[1]


def test_a_moderate_skew_warns_only_if_the_curve_misses_detail():
    rng = np.random.default_rng(0)
    x = np.exp(rng.uniform(0, 10, 2000))
    noise = rng.normal(0, 0.1, 2000)
    assert not heard("y ~ s(x)", {"x": x, "y": np.sqrt(x) / 100 + noise})[1]
    assert "log(x)" in heard("y ~ s(x)", {"x": x, "y": np.sin(12 * np.log(x)) + noise})[1]


def unequal_noise(groups, visits, seed):
    rng = np.random.default_rng(seed)
    n = groups * visits
    g = np.arange(n) // visits
    f = rng.integers(0, 3, n)
    sd = np.array([0.3, 0.5, 1.0])[f]
    return {"g": g, "f": f, "y": rng.normal(rng.normal(size=groups)[g], sd)}, sd


@pytest.mark.parametrize(("groups", "visits", "misled"), [(400, 3, True), (20, 60, False)])
def test_gcv_warns_where_it_misjudges_the_noise_of_a_level(groups, visits, misled):
    data, sd = unequal_noise(groups, visits, 0)
    fit, said = heard("y ~ (1 | g)", data, noise="variance(C(f))", criterion="gcv")
    assert ('criterion="reml"' in said) == misled == (abs(np.log(fit.noise.sd / sd)).max() > 0.2)
    fit, said = heard("y ~ (1 | g)", data, noise="variance(C(f))", criterion="reml")
    assert not said and abs(np.log(fit.noise.sd / sd)).max() < 0.2


def test_a_level_that_gcv_passes_through_is_not_called_constant():
    data = DATA[(DATA.t < 4) & (DATA.g < 8)]
    call = {"formula": "sloped ~ x + (x | g)", "data": data, "noise": "variance(f)"}
    fit, said = heard(**call, criterion="gcv")
    assert fit is None and 'criterion="reml"' in said and "constant" not in said
    fit, said = heard(**call, criterion="reml")
    assert not said and true_noise(fit)


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize("library", ["pandas", "pyarrow", "batches"])
def test_categories_as_a_response_are_numbers_with_a_warning(library, ordered):
    data = DATA[["x"]].assign(k=pd.Categorical(DATA.k, ordered=ordered))
    given = {"pandas": data, "pyarrow": pa.table(data), "batches": lambda: iter([data])}[library]
    fit, said = heard("k ~ x", given)
    assert "'k' is categorical" in said
    assert fit.sigma2 == pytest.approx(js.fit("k ~ x", DATA).sigma2)


def test_new_rows_are_not_told_to_change_the_formula():
    fit = js.fit("y ~ log(x)", DATA)
    with pytest.raises(ValueError, match=r"log\(x\) is not finite\.$"):
        fit.predict({"x": [0.0]})


def test_text_in_a_dropped_row_is_blamed_before_a_sound_number():
    data = {"y": ["-", "1.5", "2.5", "4"], "x": [np.nan, 1, 2, 3]}
    assert "such as '-'" in heard("y ~ x", data)[1]
