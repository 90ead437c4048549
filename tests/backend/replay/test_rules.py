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

from jaxsmooth._backend.replay.mapped import Mapped
from jaxsmooth._backend.replay.native import native
from jaxsmooth._backend.replay.operation import UnsupportedError
from jaxsmooth._backend.replay.replay import replayed
from jaxsmooth._backend.replay.rules import ELEMENTWISE, STRUCTURAL
from jaxsmooth._backend.replay.trace import trace_steps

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
    ]


def moved(function, starts):
    """Windows that start at these constants, since one that moves with the point is declined."""

    def at_starts(*arrays):
        return function(*arrays, [*map(jnp.asarray, starts)], allow_negative_indices=False)

    return at_starts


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
    "div": binary(lax.div, FLOATS),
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
    ],
    "dynamic_update_slice": [
        (moved(lax.dynamic_update_slice, starts), MATRIX, drawn(2, 2)) for starts in STARTS
    ],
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
    "positions": gathers("fill")[:1],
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
    "scatter-add": [case for mode in MODES for case in scatters(mode)],
    "select_n": [
        (lax.select_n, *crossed("bool", "f8", "f8")),
        (lax.select_n, np.int32([0, 1, -1, 5]), MATRIX[0], MATRIX[1]),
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
    # The planner and the tracer do these themselves.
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
NEWER = {"one_minus_square", "polynomial", "stack", "unstack"}  # primitives that an older JAX lacks
WITHOUT_XLA = {"dim_as_value", "native"}  # which have tests of their own below


def loop(x):
    return lax.fori_loop(0, 3, lambda i, total: total.at[i].add(i.astype(float)), x)


DECLINED = {
    "float16": (jnp.exp, np.float16(MATRIX)),
    "by way of bfloat16": (lambda x: x.astype(jnp.bfloat16).astype(float), MATRIX),
    "complex": (lambda x: abs(x + 1j), MATRIX),
    "a key": (lambda x: x + jax.random.normal(jax.random.key(0), x.shape), MATRIX),
    "whole division": (lax.div, *crossed("i8", "i8")),
    "a huge exponent": (lambda x: lax.integer_pow(x, 200), odd("i1")),
    "narrower bits": (lambda x: lax.bitcast_convert_type(x, "u4"), MATRIX),
    "three choices": (lambda i, x: lax.select_n(i, x, -x, x * x), np.int32(2), MATRIX),
    "a transposing reshape": (lambda x: lax.reshape(x, (12,), (1, 0)), MATRIX),
    "the largest of nothing": (lambda x: lax.reduce_max(x, (0,)), EMPTY),
    "a widening product": (lambda x: lax.dot(x, x, preferred_element_type=float), odd("f4")),
    "a rounding product": (lambda x: lax.dot(x, x, precision="F32_F32_F32"), odd("f8")),
    "a batched gather": (lambda x, at: jax.vmap(jnp.take)(x, at), MATRIX, np.arange(3)),
    "unsigned indices": (*gathers("clip")[0][:2], np.uint64(abs(CORNERS))),
    "an unsigned start": (lambda x, i: lax.dynamic_slice(x, [i], [1]), MATRIX[0], np.uint8(200)),
    "a scatter of integers": (lambda x: x.at[np.arange(2)].add(1), odd("i8")),
    "ties in argmax": (jnp.argmax, odd("bool")),
    "ties in sort": (jnp.argsort, odd("f8")),
    "reversal": (lambda x: x[::-1], MATRIX),
    "cumulative sums": (jnp.cumsum, MATRIX),
    "cond": (lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.cos, x), MATRIX[0]),
    "while": (lambda x: lax.while_loop(lambda x: x < 9, lambda x: 2 * x, x), np.ones(())),
    "a loop that needs a traced index": (loop, MATRIX[0]),
}


def once(function, *arguments):
    axes = tuple(" ".join(map(str, np.shape(argument))) for argument in arguments)
    return replayed(function, arguments, axes)


def agree(found, expected):
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
        if ours.dtype.kind == "f":
            tolerance = 100 * np.finfo(ours.dtype).eps
            assert_allclose(ours, theirs, tolerance, tolerance)
        else:
            assert_array_equal(ours, theirs)


def at_two_points(function, arguments, varying):
    """The results at the first of two points. The arguments that do not vary are constants."""

    def of_varying(*values):
        given = dict(enumerate(arguments)) | dict(zip(varying, values, strict=True))
        return function(*map(jnp.asarray, given.values()))

    points = [np.stack([arguments[i], np.flip(arguments[i])]) for i in varying]
    return jax.tree.map(lambda result: result[0], Mapped(of_varying, *points)(*points))


def steps_of(function, *arguments):
    kinds = [jax.ShapeDtypeStruct(argument.shape, argument.dtype) for argument in arguments]
    return {step.name for step in trace_steps(function, kinds).steps}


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
            agree(once(function, *arguments), expected)
            for varying in {tuple(places), *itertools.combinations(places, 1)}:
                agree(at_two_points(function, arguments, varying), expected)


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
