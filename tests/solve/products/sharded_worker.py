"""Fits on several CPU devices, or as one of two processes. Run by test_sharding.py."""

import contextlib
import functools
import sys

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxlib import _jax
from numpy.testing import assert_allclose, assert_raises_regex

import jaxsmooth as js

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
GROUPS = 40


def draw(n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random(n)
    codes = rng.integers(0, GROUPS, n)
    return x, codes, np.sin(5 * x) + rng.normal(size=GROUPS)[codes] + rng.normal(size=n)


def tune(x, codes, y, weights=None):
    return js.tune(js.Model([js.cubic(x, k=10)], [js.intercepts(codes, GROUPS)], weights), y)


def check(found, expected):
    assert found.converged
    assert_allclose(found.score, expected.score, rtol=1e-11)
    assert_allclose(found.edf, expected.edf, rtol=1e-7)
    assert_allclose(found.effects[0], expected.effects[0], atol=1e-8)


def on_devices():
    mesh = Mesh(np.array(jax.devices()), ("data",))
    return mesh, NamedSharding(mesh, PartitionSpec("data"))


def rows():
    jax.config.update("jax_num_cpu_devices", 4)
    data = draw(80_000)
    found = tune(*jax.device_put(data, on_devices()[1]))
    expected = tune(*data)
    check(found, expected)
    assert_allclose(found.fitted, expected.fitted, atol=1e-8)
    assert not found.fitted.is_fully_replicated


def replicates():
    jax.config.update("jax_num_cpu_devices", 4)
    mesh, sharding = on_devices()
    data = tuple(map(np.array, zip(*(draw(120, seed) for seed in range(8)), strict=True)))
    spec = PartitionSpec("data")
    batch = jax.shard_map(jax.vmap(tune), mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    found = jax.jit(batch)(*jax.device_put(data, sharding))
    assert len(found.score.sharding.device_set) == 4
    for i in (0, 3, 7):
        check(jax.tree.map(lambda leaf, i=i: leaf[i], found), tune(*(a[i] for a in data)))


def explicit_mesh(x64):
    """Its axes are part of each array's type, as they are by default from JAX 0.9 on."""
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", x64 == "x64")
    return jax.make_mesh((4,), ("data",), axis_types=(AxisType.Explicit,))


def explicit(x64, context):
    mesh = explicit_mesh(x64)
    spec = PartitionSpec("data")
    x, codes, y = draw(120)
    x = np.float32(x)
    ys = np.float32([np.roll(y, shift) for shift in range(4)])
    close = functools.partial(assert_allclose, rtol=1e-5, atol=1e-5)

    def put(array):
        return jax.device_put(array, NamedSharding(mesh, spec))

    def model(x):
        return js.Model([js.linear(x)], [js.intercepts(codes, GROUPS)])

    def loss(x, y, closes=True):
        criterion = (lambda fit: ((fit.fitted - y) ** 2).sum()) if closes else (lambda fit: fit.rss)
        return js.score(model(x), y, js.Params(log_sigma=[0.0]), criterion)

    def total(x, ys):
        return jax.vmap(loss, (None, 0))(x, ys).sum()

    def by_shards(x, ys, closes=False):
        batched = jax.vmap(functools.partial(loss, closes=closes), (None, 0))
        shared = jax.shard_map(batched, mesh=mesh, in_specs=(PartitionSpec(), spec), out_specs=spec)
        return shared(x, ys).sum()

    x64s = (x.astype(float), ys.astype(float))
    step = 1e-6 * y
    rest = np.eye(120) - js.smoothing_matrix(model(x64s[0]), js.Params(log_sigma=[0.0]))
    in_y = 2 * x64s[1] @ rest.T @ rest
    in_x = (
        sum(loss(x64s[0] + step, response) - loss(x64s[0] - step, response) for response in x64s[1])
        / 2e-6
    )
    with jax.set_mesh(mesh) if context == "set_mesh" else contextlib.nullcontext():
        close(jax.jit(jax.grad(loss, 1))(put(x), put(ys[0])), in_y[0])
        for function in (total, by_shards):
            found = jax.jit(jax.grad(function, (0, 1)))(x, put(ys))
            close(np.asarray(found[0]) @ y, in_x)
            close(found[1], in_y)
            assert not found[1].is_fully_replicated
        with assert_raises_regex(ValueError, "check_vma=False"):
            jax.jit(by_shards, static_argnums=2)(x, put(ys), True)
        found = js.solve(model(put(x)), put(ys[0]), js.Params(log_sigma=[0.0])).fitted
    close(found, ys[0] - rest @ ys[0])
    assert jax.typeof(found).sharding.spec == spec
    assert found.dtype == jax.dtypes.canonicalize_dtype(float)


def explicit_rows(x64):
    sharding = NamedSharding(explicit_mesh(x64), PartitionSpec("data"))
    x, codes, y = draw(120)
    data = np.float32(x).astype(float), codes, np.float32(y).astype(float)
    assert_allclose(tune(*jax.device_put(data, sharding)).fitted, tune(*data).fitted, atol=1e-6)


def explicit_batch(x64):
    mesh = explicit_mesh(x64)
    x, codes, y = map(np.array, zip(*(draw(120, seed) for seed in range(72)), strict=True))
    x, y = (np.float32(column).astype(float) for column in (x, y))

    def value(x, codes, y):
        return tune(x, codes, y).predict(0.5)

    with jax.set_mesh(mesh):
        data = jax.device_put((x, codes, y), PartitionSpec("data"))
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value, 2)))(*data)
    assert not values.is_fully_replicated
    for i in (0, 40, 71):
        low, mid, high = (value(x[i], codes[i], y[i] + h * y[1]) for h in (-1e-4, 0, 1e-4))
        assert_allclose(np.asarray(values)[i], mid, atol=1e-6)
        assert_allclose(np.asarray(slopes)[i] @ y[1], (high - low) / 2e-4, atol=1e-4)


def host(rank, port):
    address = f"127.0.0.1:{port}"
    rank = int(rank)
    # The collectives listen at the host's name unless told otherwise, and JAX has no option for it.
    gloo = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = functools.partial(gloo, hostname="127.0.0.1")
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    data = draw(1000)
    local = [a[:700] if rank == 0 else a[700:] for a in (*data, np.ones(1000))]
    padded = [np.pad(a, (0, 700 - len(a))) for a in local]
    found = tune(*(jax.make_array_from_process_local_data(on_devices()[1], a) for a in padded))
    expected = tune(*data)
    check(found, expected)
    assert found.n == 1000
    local_fitted = np.asarray(found.fitted.addressable_data(0))[: len(local[0])]
    assert_allclose(local_fitted, np.split(expected.fitted, [700])[rank], atol=1e-8)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
