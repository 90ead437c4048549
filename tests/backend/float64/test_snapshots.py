"""Each way in which a function may read a value that changes."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxsmooth._backend.float64.snapshots import Snapshot, as_data

ONE = np.ones(())
NUMBER = jax.ShapeDtypeStruct((), float)


def in_rule(read, depth):
    """The identity, with a derivative of this order that is `read()`."""
    function = jax.custom_jvp(lambda x: x + depth)

    @function.defjvp
    def _(primals, tangents):
        slope = read() if depth == 1 else in_rule(read, depth - 1)(*primals)
        return function(*primals), slope * tangents[0]

    return function


def in_backward_rule(read):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, None), lambda _, change: (change * read(),))
    return function


# From a way to read a number, a function of x; and the order of the derivative that shows it.
PLACES = {
    "plainly": (lambda read: lambda x: x * read(), 0),
    "jit": (lambda read: lambda x: jax.jit(lambda x: x * read())(x), 0),
    "jit in a loop": (
        lambda read: lambda x: lax.fori_loop(0, 1, lambda _, x: jax.jit(lambda: x * read())(), x),
        0,
    ),
    "cond": (lambda read: lambda x: lax.cond(x > 0, lambda: x * read(), lambda: x), 0),
    "custom_jvp": (lambda read: in_rule(read, 1), 1),
    "the rule of a rule": (lambda read: in_rule(read, 2), 2),
    "custom_vjp": (in_backward_rule, 1),
}


def rebound(make, read):
    def prepare(box):
        return lambda number: setattr(box, "value", make(number)), lambda: read(box.value)

    return prepare


def in_place(array):
    def prepare(box):
        box.value = array.copy()
        return lambda number: box.value.fill(number), lambda: jnp.mean(box.value).real

    return prepare


# From an object, a way to give it a number and a way to read it.
HOLDERS = {
    "float": rebound(float, float),
    "JAX array": rebound(lambda number: jnp.full(2, number), jnp.mean),
    "key": rebound(jax.random.key, lambda key: jax.random.key_data(key)[1].astype(float)),
    "array in place": in_place(np.zeros(2)),
    "float32 in place": in_place(np.zeros(2, np.float32)),
    "no axes in place": in_place(np.zeros(())),
    "complex in place": in_place(np.zeros(2, complex)),
}


@pytest.mark.parametrize("holder", HOLDERS.values(), ids=HOLDERS)
@pytest.mark.parametrize(("place", "order"), PLACES.values(), ids=PLACES)
def test_a_cache_keyed_by_structure_is_never_stale(place, order, holder):
    write, read = holder(types.SimpleNamespace())
    function = place(read)
    kept = {}

    def through_cache():
        leaves, structure = jax.tree.flatten(as_data(function, NUMBER))
        found = jax.tree.unflatten(kept.setdefault(structure, structure), leaves)
        for _ in range(order):
            found = jax.grad(found)
        return found

    write(2)
    first = through_cache()
    assert isinstance(as_data(function, NUMBER).func, Snapshot)
    assert first(ONE) == 2
    through_cache()
    assert len(kept) == 1
    write(3)
    assert through_cache()(ONE) == 3
    assert order or first(ONE) == 2


def test_other_arrays_and_fresh_functions_share_a_structure():
    def taken(table):
        return as_data(lambda x: jax.scipy.stats.norm.logcdf(x * table).sum(), NUMBER)

    first = taken(np.ones(3))
    second = taken(jnp.arange(3.0))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert all(type(leaf) is np.ndarray for leaf in jax.tree.leaves(second))
    assert_allclose(first(0 * ONE), 3 * np.log(0.5))


def test_numbers_are_told_apart_by_their_bits():
    def structure(number):
        return jax.tree.structure(as_data(lambda x: jnp.where(x > 0, x, number), NUMBER))

    assert structure(np.nan) == structure(float("nan"))
    assert structure(0.0) != structure(-0.0)
    assert structure(1.0) != structure(1.0 + 2.0**-52)
