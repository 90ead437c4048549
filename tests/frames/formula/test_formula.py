import math
import random

import pytest

from jaxsmooth._frames.formula import algebra
from jaxsmooth._frames.formula.algebra import MAX_TERMS
from jaxsmooth._frames.formula.formula import Formula, parse
from jaxsmooth._frames.formula.syntax import MAX_DEPTH, MAX_LENGTH, FormulaError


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
        ("(a + b + c)^2", ["a", "b", "c", "a:b", "a:c", "b:c"]),
        ("(a + b)**1e9 - b", ["a", "a:b"]),
        ("z:(a + b)^2", ["z:a", "z:b", "z:a:b"]),
        ("I(x**2.0) + I( x^2 ) + s(log(x+1))", ["I(x^2)", "s(log(x + 1))"]),
        ("poly(x, degree=2, raw=True) + poly(x, 2, raw=T)", ["poly(x, 2, raw=TRUE)"]),
        ("as.factor(g, ref='b') + C(g)", ["C(g)"]),
        ("s(log(x)) * factor(g)", ["s(log(x))", "C(g)", "s(log(x)):C(g)"]),
        ("`odd name` + größe + Sepal.Length", ["`odd name`", "größe", "Sepal.Length"]),
    ],
)
def test_terms_expand_as_in_r(right, expected):
    assert terms(right) == expected


def test_a_constant_may_be_arithmetic():
    ((smooth,),) = parse("y ~ s(t, bs='periodic', period=2 * pi, knots=[-2^2, 1 / 2])").terms
    assert (smooth.period, smooth.knots) == (math.tau, (-4, 0.5))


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
        ('s(t, id, bs="fs")', "s(t) + (s(t) | id)"),
        ('s(t, bs="cc")', 'bs="periodic"'),
        ("s(t, 5)", "k=5"),
        ("s(t, sp=1)", "params="),
        ("ns(t, 2)", "s(t)"),
        ("np.log(t)", "log(t)"),
        ("t^2", "I(t^2)"),
        ("t^1e9", "I(t^2)"),
        ("(a + b)^1.5", "whole number"),
        ("2 * x", "I("),
        ("x * -z", "I("),
        ("I(2 * 3)", "constant"),
        ("I(x * 1e999)", "finite"),
        ("I(x > 3)", "comparisons"),
        ("I(x:z)", "with *"),
        ("I(2 * C(g))", "factor cannot"),
        ("log(s(x))", "inside it"),
        ("log(x, 2)", "log2(x)"),
        ("s(poly(x, 2))", "several columns"),
        ("poly(x, 1e9)", "at most 20"),
        ("poly(x, z)", "number"),
        ("s(x, df=1 / 0)", "finite number"),
        ("s(x, df=scale(pi))", "finite number"),
        ("poly(x, 2, degree=3)", "poly(x, 2)"),
        ("scale(x, center=3)", "TRUE or FALSE"),
        ("cbind(a, b)", "whole response"),
        ("C(x + 1)", "no arithmetic"),
        ("C(g, Treatment)", 'ref="placebo"'),
        ("C(g, ref=placebo)", "in quotes"),
        ("relevel(g, ref='a')", "C(g, ref="),
        ("C(g, ref='a') + x:C(g, ref='b')", "different reference levels"),
        ("(s(x):a | g)", "(s(x) | g:a)"),
        ('(s(x, bs="exp") | g)', "cubic spline"),
        ("(s(x, k=2) | g)", "(x | g)"),
        ("(s(x, k=5) | g) + (s(x, k=6) | g)", "different knots"),
        ("(1 | g) + (s(x) | g)", "already has this random effect"),
        ("(1 | a + b)", "(1 | a) + (1 | b)"),
        ("(1 | g) + (x | g)", "(0 + x | g)"),
        ("0", "nothing to fit"),
        ("s(y)", "also a predictor"),
        ("s(x, k=5) + s(x, k=6)", "different knots"),
        ('s(x, bs="periodic")', "period="),
        ("s(x, df=1)", "above 1"),
        ("s(x, z, df=2)", "above 2"),
        ("s(x, df=4) + s(x, df=5)", "different knots or df"),
        ("s(x, df=4) * s(z)", "product with another smooth"),
        ("(s(x, df=4) | g)", "takes no df="),
        ('s(x, df=4) + s(z, bs="exp")', "tuned theta"),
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
        "I(x" + "^-x" * 5000 + ")",
        "(" + "+".join(f"x{i}" for i in range(60)) + ")^1000",
        "poly(x" + "+x" * 3000 + ", 20)",
    ],
    ids=["length", "brackets", "calls", "product", "sum", "effects", "powers", "crossed", "steps"],
)
def test_limits(right):
    with pytest.raises(FormulaError, match="at most"):
        parse(f"y ~ {right}")


def test_large_formulas_within_the_limits_parse():
    assert len(terms(" + ".join(f"x{i}" for i in range(MAX_TERMS)))) == MAX_TERMS
    assert terms("(" * MAX_DEPTH + "x" + ")" * MAX_DEPTH) == ["x"]


@pytest.mark.parametrize(
    ("right", "intercept"),
    [("x - 1", False), ("0 + x", False), ("-1 + x", False), ("x + -1", False), ("0 + x + 1", True)],
)
def test_the_last_word_on_the_intercept_holds(right, intercept):
    assert parse(f"y ~ {right}").intercept is intercept


@pytest.mark.parametrize("inner", ["x", "log(x)", "s(x, knots=[1, 2])", "(1 | gr(g, by=C(h)))"])
def test_every_kind_of_bracket_counts_once(inner):
    around = MAX_DEPTH - inner.count("(") - inner.count("[")
    assert parse("y ~ " + "(" * around + inner + ")" * around).columns()[1:]
    with pytest.raises(FormulaError, match="at most 20 deep"):
        parse("y ~ (" + "(" * around + inner + ")" * around + ")")


def total(count, letter="x"):
    return "(" + "+".join(f"{letter}{i}" for i in range(count)) + ")"


def test_terms_count_once_they_are_distinct():
    assert len(terms(f"{total(44)}:{total(44)}")) == 44 * 45 // 2


CUBE = ":".join(total(10, letter) for letter in "abc")


@pytest.mark.parametrize(
    ("start", "step", "count"),
    [
        (total(1000), ":a:b", 1000),
        (total(300), ":(a+b):(b+a)", 900),
        (total(499), "*a", 999),
        (total(999), "+a-a", 999),
        ("a*b*c*d*e*f", "/a*b", 63),
        (CUBE, f"+{CUBE}", 1000),
    ],
    ids=[":", "sums", "*", "-", "/", "+"],
)
def test_a_repeated_step_multiplies_nothing_more(start, step, count, monkeypatch):
    monkeypatch.setattr(algebra, "MAX_PRODUCTS", 10 * MAX_TERMS)
    assert len(terms(start + step * (10_000 // len(step)))) == count


def test_other_repeats_meet_a_limit(monkeypatch):
    monkeypatch.setattr(algebra, "MAX_PRODUCTS", 10 * MAX_TERMS)
    with pytest.raises(FormulaError, match="multiply at most"):
        terms("+".join(f"{CUBE}:z{i} - {CUBE}:z{i}" for i in range(20)))


def test_any_expression_expands_as_sets_do():
    def expression(depth):
        if not depth:
            name = rng.choice("abcdef")
            return name, {frozenset(name)}
        left, a = expression(depth - 1)
        right, b = expression(rng.randrange(depth))
        crossed = {i | j for i in a for j in b}
        nested = a | {j.union(*a) for j in b}
        meanings = {"+": a | b, ":": crossed, "*": a | b | crossed, "/": nested, "-": a - b}
        operator = rng.choice("+:*/-" if a & b else "+:*/")
        return f"({left}{operator}{right})", meanings[operator]

    rng = random.Random(0)
    for _ in range(500):
        text, expected = expression(rng.randrange(6))
        found = [frozenset(term.split(":")) for term in terms(text)]
        assert len(found) == len(expected) and set(found) == expected, text


def test_any_characters_give_our_error_or_a_model():
    rng = random.Random(0)
    models = 0
    for _ in range(5000):
        letters = "xgs1+:*/-^()|" * 3 + "~,=[]`'\".e0 \n\0é²\ud800\U0001f600"
        text = rng.choice(["", "y~", "y~x+"]) + "".join(rng.choices(letters, k=rng.randrange(9)))
        try:
            models += isinstance(parse(text), Formula)
        except FormulaError as error:
            assert str(error).endswith("^")
    assert models > 50


def test_any_text_gives_a_model_or_our_error():
    seeds = [
        'log ( y ) ~ s ( x , k = 5 , bs = "exp" , theta = 1 ) * C ( g ) + offset ( log ( z ) )',
        "y ~ s ( x , knots = [ - 1 , 2 ] ) + a / b - a + ( 0 + x || a / b : c )",
        'y ~ s ( x , z , k = "all" ) + s ( t , bs = "periodic" , period = 24 )',
        "y ~ x + ( 1 | gr ( g , by = h ) )",
        "cbind ( k , n - k ) ~ ( a + I ( - x ^ 2 ) ) ^ 2 + C ( g , ref = 1 ) - 1",
        "y / n ~ poly ( scale ( x ) , 2 , raw = TRUE ) + s ( sin ( pi * t ) , df = 4 )",
    ]
    odd = ["``", "`", "'", "1e999", "1.", ".", "\0", "\n", "é", "²", "\ud800", "()", "[]", "c", ""]
    words = sorted({word for seed in seeds for word in seed.split()}) + odd
    rng = random.Random(0)
    models = 0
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
