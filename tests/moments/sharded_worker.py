"""Fits on several CPU devices, or as one of two processes. Run by test_sharding.py."""

import functools
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxlib import _jax
from numpy.testing import assert_allclose

import jaxsmooth as js

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
GROUPS = 40


def draw(n, seed=0):
    rng = np.random.default_rng(seed)
    x, codes = rng.random(n), rng.integers(0, GROUPS, n)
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
    found, expected = tune(*jax.device_put(data, on_devices()[1])), tune(*data)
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


def host(rank, port):
    address, rank = f"127.0.0.1:{port}", int(rank)
    # The collectives listen at the host's name unless told otherwise, and JAX has no option for it.
    gloo = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = functools.partial(gloo, hostname="127.0.0.1")
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    data = draw(1000)
    own = [a[:700] if rank == 0 else a[700:] for a in (*data, np.ones(1000))]
    padded = [np.pad(a, (0, 700 - len(a))) for a in own]
    found = tune(*(jax.make_array_from_process_local_data(on_devices()[1], a) for a in padded))
    expected = tune(*data)
    check(found, expected)
    assert found.n == 1000
    mine = np.asarray(found.fitted.addressable_data(0))[: len(own[0])]
    assert_allclose(mine, np.split(expected.fitted, [700])[rank], atol=1e-8)


if __name__ == "__main__":
    {"rows": rows, "replicates": replicates, "host": host}[sys.argv[1]](*sys.argv[2:])
