"""Each rule of the replay against XLA, on odd types, modes and shapes.

A case is a function and its arguments. It is replayed with constant arguments, with a leading axis
of points on all of them, and with such an axis on each one alone.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from jaxsmooth._backend.replay.hoisting import hoisted
from jaxsmooth._backend.replay.mapped import Mapped
from jaxsmooth._backend.replay.native import native
from jaxsmooth._backend.replay.operation import UnsupportedError, points_fastest
from jaxsmooth._backend.replay.planner import make_plan
from jaxsmooth._backend.replay.replay import replayed
from jaxsmooth._backend.replay.rules import ELEMENTWISE, STRUCTURAL
from jaxsmooth._backend.replay.trace import flattened

RNG = np.random.default_rng(0)
INF = np.inf
NAN = np.nan


def odd(dtype):
    """Ordinary values of this type, and those at which libraries disagree."""
    if dtype == "bool":
        return np.array([True, False, True])
    if dtype[0] == "f":
        return np.array([0.3, -0.7, 2.5, -2, -1, 1, 0, -0.0, 30, -1e30, INF, -INF, NAN], dtype)
    ends = np.iinfo(dtype)
    small = np.array([0, 1, 2, 7, -1, -7]).astype(dtype)
    return np.r_[small, np.array([ends.min, ends.max], dtype)]


def crossed(*dtypes):
    return [np.ascontiguousarray(grid) for grid in np.meshgrid(*map(odd, dtypes))]


def drawn(*shape, dtype="f8"):
    return (4 * RNG.normal(size=shape)).astype(int if dtype[0] != "f" else float).astype(dtype)


FLOATS = ("f8", "f4")
SIGNED = ("i8", "i1")
WHOLE = (*SIGNED, "u1", "u8")
NUMBERS = (*FLOATS, *WHOLE)
BITS = (*WHOLE, "bool")
EVERY = (*NUMBERS, "bool")
MATRIX = drawn(3, 4)
CUBE = drawn(2, 3, 4)
EMPTY = drawn(0, 4)
MODES = ("clip", "fill", "promise_in_bounds")


def unary(function, dtypes=FLOATS):
    return [(function, odd(dtype)) for dtype in dtypes]


def binary(function, dtypes):
    return [(function, *crossed(dtype, dtype)) for dtype in dtypes] + [
        (function, odd(dtypes[0]), odd(dtypes[0])[2]),
        (function, odd(dtypes[0])[:, None], odd(dtypes[0])[None]),
        (function, odd(dtypes[0])[:0], odd(dtypes[0])[2]),
    ]


def reductions(function, dtypes, empty=True):
    def over(*axes):
        return lambda x: function(x, axes)

    cases = [(over(1), np.stack(crossed(dtype, dtype), 1)) for dtype in dtypes]
    cube = drawn(2, 1, 4, dtype=dtypes[0])
    cases += [(over(*axes), cube) for axes in [(), (1,), (2, 0), (0, 1)]]
    return cases + [(over(0), cube[:0])] * empty + [(over(2), cube[:0])]


def products(left, right, inner, shared=((), ()), dtypes=("f8", "f8")):
    def product(a, b):
        wide = float if "f8" in dtypes else None
        return lax.dot_general(a, b, (inner, shared), preferred_element_type=wide)

    return product, drawn(*left, dtype=dtypes[0]), drawn(*right, dtype=dtypes[1])


CORNERS = np.array([[0, 0], [1, 2], [2, 1], [1, 3], [-1, 0], [9, 9], [1, 2], [-(2**31), 2**31 - 1]])


def gathers(mode):
    windows = lax.GatherDimensionNumbers((0, 2), (), (0, 1))
    swapped = lax.GatherDimensionNumbers((), (0, 1), (1, 0))
    rows = lax.GatherDimensionNumbers((1,), (0,), (0,))
    return [
        (lambda x, at: lax.gather(x, at, windows, (2, 2), mode=mode), MATRIX, CORNERS),
        (lambda x, at: lax.gather(x, at, swapped, (1, 1), mode=mode), MATRIX, np.int32(CORNERS)),
        (lambda x, at: lax.gather(x, at, rows, (1, 4), mode=mode), MATRIX, CORNERS[:0, :1]),
        (lambda x, at: lax.gather(x, at, rows, (1, 4), mode=mode), MATRIX, CORNERS[:, 1:]),
        (lambda x, at: lax.gather(x, at, swapped, (1, 1), mode=mode), MATRIX, np.uint32(CORNERS)),
        (jax.vmap(lambda x, at: x.at[at].get(mode=mode), (1, 1)), CUBE, np.arange(6).reshape(2, 3)),
        *[
            (lambda x, at: x.at[at].get(mode=mode), drawn(5, 2, dtype=dtype), np.int8([7, -9, -1]))
            for dtype in ("f4", "i8", "u1", "bool")
        ],
    ]


def scatters(mode):
    def add(numbers):
        return lambda x, at, update: lax.scatter_add(x, at, update, numbers, mode=mode)

    windows = lax.ScatterDimensionNumbers((0, 2), (), (0, 1))
    swapped = lax.ScatterDimensionNumbers((), (0, 1), (1, 0))
    return [
        (add(windows), MATRIX, CORNERS, drawn(2, 8, 2)),
        (add(swapped), MATRIX, np.int32(CORNERS), np.r_[1.0, 2, INF, 4, NAN, INF, 7, 8]),
        (add(swapped), MATRIX, CORNERS[:0], drawn(0)),
        (jax.vmap(lambda x, at: x.at[at].add(1.0, mode=mode)), MATRIX, CORNERS[:3]),
    ]


def moved(function, starts):
    """A window that starts at these constants."""

    def at_starts(*arrays):
        return function(*arrays, [*map(jnp.asarray, starts)], allow_negative_indices=False)

    return at_starts


def moving(function):
    return lambda at, *arrays: function(*arrays, [at[0], at[1]], allow_negative_indices=False)


def scatters_of(method, dtypes):
    """No place is set twice, as XLA may then keep either value."""

    def scatter(x, at, updates):
        return getattr(x.at[at], method)(updates, mode="drop")

    at = np.array([2, 0, 9, -9])
    return [(scatter, drawn(3, 2, dtype=dtype), at, drawn(4, 2, dtype=dtype)) for dtype in dtypes]


def triangular_solves():
    names = ("left_side", "lower", "transpose_a", "unit_diagonal")
    for flags in itertools.product((False, True), repeat=4):
        options = dict(zip(names, flags, strict=True))
        sides = CUBE if options["left_side"] else CUBE.swapaxes(1, 2)
        yield functools.partial(lax.linalg.triangular_solve, **options), GRAMS, sides


def decomposed(matrix):
    """Products in which the signs of the vectors cancel."""
    left, sizes, right = lax.linalg.svd(matrix, full_matrices=False)
    return sizes, left**2, (left * sizes[..., None, :]) @ right


def eigenpairs(matrix, lower):
    vectors, values = lax.linalg.eigh(matrix, lower=lower, symmetrize_input=False)
    return values, vectors**2


def halvings(x, floor):
    """The members take different numbers of turns, and a counter that does not vary."""
    return lax.while_loop(lambda s: s[0] > floor, lambda s: (s[0] / 2, s[1] + 1), (abs(x[0]), 0))


def running(x, start, reverse):
    def step(total, entry):
        return (total[0] / 2 + entry, total[1] + 1), (total[0] * entry, total[1])

    return lax.scan(step, (start, 0), x, reverse=reverse)


GRAMS = CUBE @ CUBE.swapaxes(1, 2) / 16 + np.diag([3.0, 6, 9])
AT = np.array([[1, 2], [-3, 9]])
SHIFTS = ("shift_left", "shift_right_arithmetic", "shift_right_logical")
STARTS = [(1, 1), (-2, 9), np.int8([127, -128]), (1, 2**40)]
PADDINGS = [
    [(1, 2, 0), (0, 0, 2)],
    [(-1, 1, 1), (2, -3, 1)],
    [(-5, 3, 0), (3, -5, 0)],
    [(-1, -2, 0), (0, 0, 0)],
]
HUGE = np.array([127.5, 128, -128.9, -129, 255.9, 256, 2.0**31, 2.0**63, -(2.0**63), 2.0**64])

OF_ONE_FLOAT = (
    *("cos", "cosh", "erf", "erf_inv", "erfc", "exp", "expm1", "floor", "is_finite", "lgamma"),
    *("log", "log1p", "logistic", "one_minus_square", "rsqrt", "sin", "sinh", "sqrt", "tanh"),
    *("acosh", "asinh", "ceil"),
)
COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge", "max", "min")

CASES = {
    **{name: unary(getattr(lax, name)) for name in OF_ONE_FLOAT if hasattr(lax, name)},
    **{name: binary(getattr(lax, name), NUMBERS) for name in ("add", "sub", "mul", "rem")},
    **{name: binary(getattr(lax, name), EVERY) for name in COMPARISONS},
    "abs": unary(lax.abs, (*FLOATS, *SIGNED)),
    "add_any": [(jax.grad(lambda x: jnp.sum(x * jnp.sin(x))), MATRIX)],
    "and": binary(lax.bitwise_and, BITS),
    "bitcast_convert_type": [
        (lambda x: lax.bitcast_convert_type(x, "i8"), odd("f8")),
        (lambda x: lax.bitcast_convert_type(x, "i1"), odd("u1")),
        (lambda x: lax.bitcast_convert_type(x.T, "u4"), MATRIX),
        (lambda x: lax.bitcast_convert_type(x, "u4"), MATRIX[0, 0]),
        (lambda x: lax.bitcast_convert_type(x, "i8"), drawn(3, 2, dtype="u4")),
    ],
    "clamp": [(lax.clamp, *crossed(dtype, dtype, dtype)) for dtype in ("f8", "i1")],
    "concatenate": [
        (lambda *xs: lax.concatenate(xs, 0), MATRIX, EMPTY, MATRIX[:1]),
        (lambda *xs: lax.concatenate(xs, 1), MATRIX > 0, MATRIX[:, :1] < 0),
    ],
    "convert_element_type": [
        (lambda x: [x.astype(dtype) for dtype in EVERY], x)
        for x in [*map(odd, EVERY), HUGE, np.float32(HUGE)]
    ],
    # At zero, one version of JAX has NaN and the next an infinity.
    "digamma": [(lax.digamma, x[x != 0]) for x in map(odd, FLOATS)],
    "div": binary(lax.div, NUMBERS),
    "dot_general": [
        products((3, 4), (4, 5), ((1,), (0,))),
        products((5, 2), (3, 5), ((0,), (1,))),
        products((4,), (4,), ((0,), (0,))),
        products((2, 3), (4,), ((), ())),
        products((2, 3, 4), (4, 5, 3), ((2, 1), (0, 2))),
        products((2, 3, 5, 2), (3, 2, 2, 6), ((3,), (1,)), ((1, 0), (0, 2))),
        products((2, 50, 3), (50, 3, 2), ((2,), (1,)), ((1,), (0,))),
        products((50, 2, 0), (50, 0, 2), ((2,), (1,)), ((0,), (0,))),
        products((0, 3), (3, 9), ((1,), (0,))),
        products((9, 0), (0, 5), ((1,), (0,))),
        *[
            products((2, 3), (3, 2), ((1,), (0,)), dtypes=dtypes)
            for dtypes in [("f4", "f4"), ("i1", "i1"), ("bool", "bool"), ("bool", "f8")]
        ],
        (jnp.matmul, np.array([[0, 1], [INF, 1]]), np.array([[INF, 0], [1, 1]])),
    ],
    "dynamic_slice": [
        (moved(functools.partial(lax.dynamic_slice, slice_sizes=sizes), starts), MATRIX)
        for starts, sizes in zip(STARTS, [(0, 2), (2, 2), (2, 1), (1, 3)], strict=True)
    ]
    + [(moving(functools.partial(lax.dynamic_slice, slice_sizes=(2, 2))), at, MATRIX) for at in AT],
    "dynamic_update_slice": [
        (moved(lax.dynamic_update_slice, starts), MATRIX, drawn(2, 2)) for starts in STARTS
    ]
    + [(moving(lax.dynamic_update_slice), at, MATRIX, drawn(2, 1)) for at in AT],
    "gather": [case for mode in MODES for case in gathers(mode)],
    "integer_pow": [
        *unary(lambda x: [lax.integer_pow(x, y) for y in (-2, -1, 0, 2, 3)]),
        *unary(lambda x: [lax.integer_pow(x, y) for y in (0, 2, 67)], WHOLE),
    ],
    "iota": [
        (lambda x: x + lax.broadcasted_iota(x.dtype, x.shape, 0), x)
        for x in (CUBE, EMPTY, drawn(300, dtype="i1"))
    ],
    "neg": unary(lax.neg, NUMBERS),
    "not": unary(lax.bitwise_not, BITS),
    "or": binary(lax.bitwise_or, BITS),
    "pad": [
        *[(lambda x, widths=widths: lax.pad(x, NAN, widths), MATRIX) for widths in PADDINGS],
        (lambda x: lax.pad(x, True, [(1, 1, 3), (0, -1, 1)]), EMPTY > 0),
    ],
    "pow": [
        *binary(lax.pow, FLOATS),
        (lax.pow, *crossed("f4", "i1")),
        (lax.pow, *crossed("f4", "i4")),
    ],
    "reduce_and": reductions(lax.reduce_and, BITS),
    "reduce_max": reductions(lax.reduce_max, EVERY, empty=False),
    "reduce_min": reductions(lax.reduce_min, EVERY, empty=False),
    "reduce_or": reductions(lax.reduce_or, BITS),
    "reduce_sum": reductions(lax.reduce_sum, NUMBERS),
    "reshape": [(lambda x: x.T.reshape(6, -1), CUBE), (lambda x: lax.reshape(x, (2, 0)), EMPTY)],
    "scatter-add": [case for mode in MODES for case in scatters(mode)]
    + scatters_of("add", ("f4", "i1")),
    "select_n": [
        (lax.select_n, *crossed("bool", "f8", "f8")),
        (lax.select_n, np.int32([0, 1, -1, 5]), MATRIX[0], MATRIX[1]),
        (lax.select_n, np.int32([0, 1, 2, 1]), *MATRIX),
        (lax.select_n, np.True_, odd("i1"), -odd("i1")),
    ],
    "sign": unary(lax.sign, NUMBERS),
    "slice": [
        (lambda x: lax.slice(x, (1, 0, 1), (2, 3, 4), (1, 2, 2)), CUBE),
        (lambda x: lax.slice(x, (2, 1), (2, 4)), MATRIX),
    ],
    "split": [(lambda x: lax.split(x, (1, 0, 3), 1), MATRIX)],
    "square": unary(lax.square, NUMBERS),
    "squeeze": [(lambda x: lax.squeeze(x, (0, 2)), CUBE[:1, :, :1])],
    "stack": [(lambda *xs: jnp.stack(xs, 1), MATRIX, -MATRIX)],
    "transpose": [(lambda x: lax.transpose(x, (2, 0, 1)), CUBE)],
    "unstack": [(lambda x: jnp.unstack(x, axis=1), CUBE), (jnp.unstack, MATRIX[0])],
    **{name: binary(getattr(lax, name), WHOLE) for name in SHIFTS},
    **{
        name: [
            (functools.partial(getattr(jnp, name), axis=1), np.stack(crossed(t, t), 1))
            for t in EVERY
        ]
        for name in ("argmax", "argmin")
    },
    "atan2": binary(lax.atan2, FLOATS),
    "cholesky": [(jnp.linalg.cholesky, x) for x in (GRAMS, GRAMS - 4, 0 * GRAMS[:, :1, :1])],
    "cumsum": [
        (lambda x: [lax.cumsum(x, 1), lax.cumsum(x, 0, reverse=True)], x)
        for x in (MATRIX, drawn(3, 4, dtype="i1"))
    ],
    "eigh": [
        (functools.partial(eigenpairs, lower=lower), GRAMS + np.tri(3)) for lower in (False, True)
    ],
    "optimization_barrier": [(lambda *xs: lax.optimization_barrier(xs), MATRIX, odd("i1"))],
    "polygamma": [
        (lax.polygamma, *np.meshgrid([1.0, 2, 3, 1.5, -1], [1e-3, 0.3, 1, 30, 1e8, -0.7, -2, NAN]))
    ],
    "reduce_prod": reductions(lax.reduce_prod, ("f8", "i1")),
    "rev": [(lambda x: lax.rev(x, (0, 2)), CUBE)],
    "round": [
        (lambda x: [lax.round(x), jnp.round(x)], x)
        for x in (odd("f8"), np.array([0.5, -0.5, 1.5, 0.49999999999999994, 2.0**52 + 1]))
    ],
    "scatter": scatters_of("set", ("f8", "i1", "bool")),
    "sort": [
        *unary(jnp.sort, EVERY),
        (lambda x: jnp.argsort(x, 0), crossed("f8", "f8")[1][::-1]),
        (lambda *keys: jnp.lexsort(keys), *(x.ravel() for x in crossed("f8", "bool"))),
    ],
    "svd": [
        (decomposed, CUBE / 4),
        (lambda x: lax.linalg.svd(x, compute_uv=False), np.stack([MATRIX, NAN * MATRIX])),
    ],
    "tile": [(lambda x: jnp.tile(x, (2, 3)), MATRIX)],
    "triangular_solve": list(triangular_solves()),
    "xor": binary(lax.bitwise_xor, BITS),
    # The planner and the tracer do these themselves.
    "cond": [
        (lambda i, x: lax.switch(i[0], [jnp.sin, jnp.zeros_like, jnp.flip], x), i, MATRIX)
        for i in (np.array([0, 1]), np.array([1, 2]), np.array([7, -1]), np.array([2, 2]))
    ],
    "scan": [
        (functools.partial(running, reverse=reverse), x, MATRIX[0])
        for x, reverse in ((MATRIX, False), (MATRIX, True), (CUBE[0, :1], False))
    ],
    "while": [
        (halvings, np.array([100.0, 3.0]), np.array(1.0)),
        (halvings, np.array([0.5, 30.0]), np.array(1.0)),
        (jax.vmap(halvings), MATRIX, np.array([0.1, 9.0, 0.5])),
    ],
    "broadcast_in_dim": [
        (lambda x: lax.broadcast_in_dim(x, (3, 2, 5), (0, 2)), MATRIX[:, :1]),
        (lambda x, y: lax.broadcast_in_dim(x, (0, 4), (1,)) + y, MATRIX[0], EMPTY),
        (lambda x: jnp.ones((2, 3, 4)) * x * 1.0 - jnp.ones(()), MATRIX),
    ],
}
if hasattr(lax, "polynomial"):
    CASES["polynomial"] = [
        (lambda x, *terms: lax.polynomial(x, terms), odd("f8"), *MATRIX[0, :count])
        for count in (1, 2, 4)
    ]
NEWER = {"one_minus_square", "polynomial", "stack", "tile", "unstack"}  # an older JAX lacks these
WITHOUT_XLA = {"dim_as_value", "empty2", "native"}  # which have tests of their own


def loop(x):
    return lax.fori_loop(0, 3, lambda i, total: total.at[i].add(i.astype(float)), x)


DECLINED = {
    "float16": (jnp.exp, np.float16(MATRIX)),
    "by way of bfloat16": (lambda x: x.astype(jnp.bfloat16).astype(float), MATRIX),
    "complex": (lambda x: abs(x + 1j), MATRIX),
    "a key": (lambda x: x + jax.random.normal(jax.random.key(0), x.shape), MATRIX),
    "a huge exponent": (lambda x: lax.integer_pow(x, 200), odd("i1")),
    "a transposing reshape": (lambda x: lax.reshape(x, (12,), (1, 0)), MATRIX),
    "the largest of nothing": (lambda x: lax.reduce_max(x, (0,)), EMPTY),
    "a widening product": (lambda x: lax.dot(x, x, preferred_element_type=float), odd("f4")),
    "a rounding product": (lambda x: lax.dot(x, x, precision="F32_F32_F32"), odd("f8")),
    "wide unsigned indices": (*gathers("clip")[0][:2], np.uint64(abs(CORNERS))),
    "an unsigned start": (lambda x, i: lax.dynamic_slice(x, [i], [1]), MATRIX[0], np.uint8(200)),
    "a factorisation in float32": (jnp.linalg.eigh, np.float32(GRAMS)),
    "a scatter of a function": (lambda x: x.at[np.arange(2)].apply(jnp.sin), MATRIX),
    "a loop that needs a traced index": (loop, MATRIX[0]),
}


def once(function, *arguments):
    axes = tuple(" ".join(map(str, np.shape(argument))) for argument in arguments)
    return replayed(function, arguments, axes)


def as_traced(function, *arguments):
    """The same from an ordinary trace, whose loops are not unrolled."""
    return at_two_points(function, arguments, ())[0]


def agree(found, expected):
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
        if ours.dtype.kind == "f":
            tolerance = 100 * np.finfo(ours.dtype).eps
            assert_allclose(ours, theirs, tolerance, tolerance)
        else:
            assert_array_equal(ours, theirs)


def at_two_points(function, arguments, varying):
    """The results at each of two points. The other arguments are constants."""

    def of_varying(*values):
        given = dict(enumerate(arguments)) | dict(zip(varying, values, strict=True))
        return function(*map(jnp.asarray, given.values()))

    points = [np.stack([arguments[i], np.flip(arguments[i])]) for i in varying]
    program, shapes = jax.make_jaxpr(of_varying, return_shape=True)(*(x[0] for x in points))
    plan = make_plan(hoisted(flattened(program)), range(len(points)), crowded=True)
    results = plan.at_points(plan.prepared([]), dict(enumerate(points)))
    reordered = dict(enumerate(map(points_fastest, points)))  # which some rules take otherwise
    agree(plan.at_points(plan.prepared([]), reordered), results)
    pairs = [
        (x, np.ndim(x) > y.ndim) for x, y in zip(results, jax.tree.leaves(shapes), strict=True)
    ]
    return [
        jax.tree.unflatten(
            jax.tree.structure(shapes), [x[i] if varies else x for x, varies in pairs]
        )
        for i in range(2)
    ]


def steps_of(function, *arguments):
    kinds = [jax.ShapeDtypeStruct(argument.shape, argument.dtype) for argument in arguments]
    return {step.name for step in flattened(jax.make_jaxpr(function)(*kinds)).main.all_steps()}


def test_every_rule_has_cases():
    assert {*ELEMENTWISE, *STRUCTURAL} - WITHOUT_XLA - NEWER <= set(CASES)


@pytest.mark.parametrize("name", CASES)
def test_a_rule_gives_what_xla_gives(name):
    functions = [case[0] for case in CASES[name]]
    given = [case[1:] for case in CASES[name]]
    assert name in NEWER or any(name in steps_of(*case) for case in CASES[name])
    together = jax.jit(lambda given: [f(*xs) for f, xs in zip(functions, given, strict=True)])
    for function, arguments, expected in zip(functions, given, together(given), strict=True):
        places = range(len(arguments))
        with np.errstate(all="ignore"):
            agree(as_traced(function, *arguments), expected)
            if name not in ("scan", "while"):
                agree(once(function, *arguments), expected)
            for varying in {tuple(places), *itertools.combinations(places, 1)}:
                agree(at_two_points(function, arguments, varying)[0], expected)


@pytest.mark.parametrize("name", ["cond", "while", "scan", "dynamic_slice", "dynamic_update_slice"])
def test_a_second_point_goes_its_own_way(name):
    for function, *arguments in CASES[name]:
        expected = jax.jit(function)(*map(np.flip, arguments))
        agree(at_two_points(function, arguments, range(len(arguments)))[1], expected)


@pytest.mark.parametrize("case", DECLINED.values(), ids=DECLINED)
def test_the_rest_is_declined(case):
    function, *arguments = case
    jax.eval_shape(function, *arguments)  # JAX itself takes it
    assert once(function, *arguments) is None
    with pytest.raises(UnsupportedError):
        Mapped(function, *[argument[None] for argument in arguments])


def test_a_broadcast_that_transposes_is_declined():
    """An older JAX refuses it too."""
    assert once(lambda x: lax.broadcast_in_dim(x, (4, 3), (1, 0)), MATRIX) is None


def test_a_named_length_is_a_number():
    def mean(x):
        return x.sum() / x.shape[0]

    for x in (MATRIX[0], MATRIX[:, 0]):
        agree(replayed(mean, (x,), ("rows",)), jax.jit(mean)(x))


def test_a_function_that_must_know_a_length_is_declined():
    assert replayed(lambda x: x[: len(x) // 2], (MATRIX[0],), ("rows",)) is None


def test_a_native_step_calls_numpy():
    agree(
        once(lambda x: native(lambda x: np.cbrt(x), x.shape, x), MATRIX), jax.jit(jnp.cbrt)(MATRIX)
    )
