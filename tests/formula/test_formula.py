import random

import pytest

from jaxsmooth._formula.algebra import MAX_TERMS
from jaxsmooth._formula.formula import Formula, parse
from jaxsmooth._formula.syntax import MAX_DEPTH, MAX_LENGTH, FormulaError


def terms(right):
    return [":".join(atom.name for atom in term) for term in parse(f"y ~ {right}").terms]


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("1", []),
        ("a * b * c", ["a", "b", "c", "a:b", "a:c", "b:c", "a:b:c"]),
        ("a:b + b:a + a + a", ["a", "a:b"]),
        ("(a + b) / c", ["a", "b", "a:b:c"]),
        ("(a + b):c", ["a:c", "b:c"]),
        ("a * b - a:b", ["a", "b"]),
        ("s(log(x)) * factor(g)", ["s(log(x))", "C(g)", "s(log(x)):C(g)"]),
        ("`odd name` + größe + Sepal.Length", ["`odd name`", "größe", "Sepal.Length"]),
    ],
)
def test_terms_expand_as_in_r(right, expected):
    assert terms(right) == expected


def test_random_effects_expand_as_in_lme4():
    effects = parse("y ~ (x | a/b) + (0 + x || c) + (1 | gr(d, by=h))").random
    assert [(e.columns, e.intercept, len(e.slopes), e.correlated, e.by) for e in effects] == [
        (("a",), True, 1, True, None),
        (("a", "b"), True, 1, True, None),
        (("c",), False, 1, False, None),
        (("d",), True, 0, True, "h"),
    ]


@pytest.mark.parametrize(
    ("right", "hint"),
    [
        ('s(id, bs="re")', "(1 | id)"),
        ("s(t, by=arm)", "s(t) * arm"),
        ("te(u, v)", "s(u) * s(v)"),
        ("ti(u, v)", "s(u) * s(v)"),
        ("s(x) + 1 | g", "(1 | g)"),
        ("s(x), random = ~1 | g", "(1 | g)"),
        ('s(t, id, bs="fs")', "s(t) * id"),
        ('s(t, bs="cc")', 'bs="periodic"'),
        ("s(t, 5)", "k=5"),
        ("s(t, sp=1)", "params="),
        ("poly(t, 2)", "s(t)"),
        ("np.log(t)", "log(t)"),
        ("x^2", "s(x)"),
        ("(s(x) | g)", "s(x) * g"),
        ("(1 | a + b)", "(1 | a) + (1 | b)"),
        ("(1 | g) + (x | g)", "(0 + x | g)"),
        ("0 + x", "intercept"),
        ("s(y)", "also a predictor"),
        ("s(x, k=5) + s(x, k=6)", "different knots"),
        ('s(x, bs="periodic")', "period="),
        ("s(x, k=1)", "whole number"),
        ("s(x, knots=[1, 1])", "two distinct"),
    ],
)
def test_other_spellings_are_refused_with_ours(right, hint):
    with pytest.raises(FormulaError) as caught:
        parse(f"y ~ {right}")
    assert hint in str(caught.value).splitlines()[0]


def test_code_is_a_syntax_error_and_never_runs(tmp_path):
    target = tmp_path / "made"
    for code in (f"open({str(target)!r}, 'w')", f"s(x, k=open({str(target)!r}, 'w'))", "x; 1"):
        with pytest.raises(FormulaError, match=r"\^"):
            parse(f"y ~ {code}")
    assert not target.exists()


def test_the_caret_points_at_the_fault():
    with pytest.raises(FormulaError) as caught:
        parse("y ~ " + "a + " * 40 + "@ + b")
    *_, line, caret = str(caught.value).splitlines()
    assert line[caret.index("^")] == "@"


@pytest.mark.parametrize(
    "right",
    [
        "x" * MAX_LENGTH,
        "(" * 5000 + "x" + ")" * 5000,
        "log(" * 5000 + "x" + ")" * 5000,
        " * ".join(f"x{i}" for i in range(60)),
        " + ".join(f"x{i}" for i in range(MAX_TERMS + 1)),
        " + ".join(f"(1 | g{i})" for i in range(100)),
    ],
    ids=["length", "brackets", "calls", "product", "sum", "effects"],
)
def test_limits(right):
    with pytest.raises(FormulaError, match="at most"):
        parse(f"y ~ {right}")


def test_large_formulas_within_the_limits_parse():
    assert len(terms(" + ".join(f"x{i}" for i in range(MAX_TERMS)))) == MAX_TERMS
    assert terms("(" * MAX_DEPTH + "x" + ")" * MAX_DEPTH) == ["x"]


def test_any_text_gives_a_model_or_our_error():
    seeds = [
        'log ( y ) ~ s ( x , k = 5 , bs = "exp" , theta = 1 ) * C ( g ) + offset ( log ( z ) )',
        "y ~ s ( x , knots = [ - 1 , 2 ] ) + a / b - a + ( 0 + x || a / b : c )",
        'y ~ s ( x , z , k = "all" ) + s ( t , bs = "periodic" , period = 24 )',
        "y ~ x + ( 1 | gr ( g , by = h ) )",
    ]
    odd = ["``", "`", "'", "1e999", "1.", ".", "\0", "\n", "é", "²", "\ud800", "()", "[]", "c", ""]
    words = sorted({word for seed in seeds for word in seed.split()}) + odd
    rng, models = random.Random(0), 0
    for _ in range(20_000):
        tokens = rng.choice(seeds).split()
        for _ in range(rng.choice([1, 1, 2, 3, 12])):
            at = rng.randrange(len(tokens) + 1)
            tokens[at : at + rng.randrange(3)] = rng.choices(words, k=rng.randrange(3))
        try:
            models += isinstance(parse(rng.choice(["", " "]).join(tokens)), Formula)
        except FormulaError as error:
            assert str(error).endswith("^")
    assert models > 500
