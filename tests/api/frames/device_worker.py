"""Fits on three of four CPU devices, beside the host's. Run by test_devices.py with some checks."""

import sys
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import optax
from numpy.testing import assert_allclose

import jaxsmooth as js

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_disable_most_optimizations", True)
warnings.simplefilter("ignore")
DEFAULT, *OTHERS = jax.devices()
SMOOTH = "s(x, k=8) + (1 | g)"
compiles = []
calls = []
plain_jit = jax.jit


class Call(NamedTuple):
    name: str
    devices: frozenset
    shared: bool  # whether an argument was spread over them
    program: object
    arguments: tuple


def spying_jit(function, **options):
    """Notes each call of a program that the package starts."""
    program = plain_jit(function, **options)
    if "compiler_options" not in options:
        return program

    def call(*arguments):
        arrays = [a for a in jax.tree.leaves(arguments) if isinstance(a, jax.Array)]
        shared = any(not array.is_fully_replicated for array in arrays)
        shapes = jax.tree.map(shape_of, arguments)
        results = program(*arguments)
        devices = frozenset().union(*(leaf.devices() for leaf in jax.tree.leaves(results)))
        calls.append(Call(function.__name__, devices, shared, program, shapes))
        return results

    return call


def shape_of(leaf):
    if not isinstance(leaf, jax.Array):
        return leaf
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=leaf.sharding)


def count_compiles(event, seconds, **details):
    compiles.extend([details] * event.endswith("backend_compile_duration"))


def draw(n=601, groups=20, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random(n)
    h = rng.integers(0, 7, n)
    g = np.sort(np.r_[np.arange(groups), rng.integers(0, groups, n - groups)])
    eta = np.sin(6 * x) + rng.normal(size=groups)[g] / 2 + rng.normal(size=7)[h] / 3
    t = np.arange(n) - np.searchsorted(g, g)
    return {
        **{"x": x, "z": rng.normal(size=n), "t": t, "uneven": t + rng.random(n) / 2},
        **{"g": g, "h": h, "centre": g // 4, "arm": np.array([*"abc"])[g % 3]},
        "rater": rng.integers(0, 200, n),
        "w": np.where(np.arange(n) % 50 == 3, 0.0, rng.integers(1, 4, n)),
        "y": eta + rng.normal(size=n) / 2,
        "binary": rng.random(n) < 1 / (1 + np.exp(-eta)),
        "count": rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, n)),
        "size": rng.gamma(4, np.exp(eta) / 4),
        "separated": x > 0.5,
    }


def in_batches(data, edges, between=lambda: None):
    def read():
        for rows in np.split(np.arange(len(data["y"])), edges):
            between()
            yield {name: column[rows] for name, column in data.items()}

    return read


def agree(found, expected, new):
    assert (found.n, found.converged) == (expected.n, expected.converged)
    assert_allclose(found.score, expected.score, rtol=1e-9)
    assert_allclose(found.edf, expected.edf, rtol=1e-7)
    assert_allclose(found.predict(new).fit, expected.predict(new).fit, atol=1e-7)
    assert_allclose(found.predict(new).se, expected.predict(new).se, rtol=1e-6, atol=1e-9)


def on_devices(formula, data, device=OTHERS, shared=(), first=(), **options):
    """The fit, which is the host's. These programs ran on all the devices, and on the first."""
    calls.clear()
    found = js.fit(formula, data, device=device, **options)
    ran = [*calls]
    asked = device if isinstance(device, list) else [device]
    assert set().union(*(call.devices for call in ran)) == set(asked)
    assert {*shared} <= {c.name for c in ran if c.devices == set(asked) and c.shared}
    assert {*first} <= {c.name for c in ran if c.devices == {asked[0]}}
    assert not jax.config.jax_enable_x64 and jax.config.jax_default_device is None
    expected = js.fit(formula, data, **options)
    agree(found, expected, next(data()) if callable(data) else data)
    if not callable(data):
        assert_allclose(found.fitted, expected.fitted, atol=1e-7)
    calls[:] = ran
    return found, expected


def lower_for_cuda():
    """Each program of the last fit, with the arguments that it had."""
    for call in {call.name: call for call in calls}.values():
        with jax.enable_x64(True):
            text = jax.export.export(call.program, platforms=["cuda"])(
                *call.arguments
            ).mlir_module()
        assert "callback" not in text and "@lapack" not in text, call.name


def compiles_nothing(*arguments, **options):
    """But for the small programs that cut rows of another length into chunks."""
    assert compiles
    compiles.clear()
    on_devices(*arguments, **options)
    names = {details["fun_name"] for details in compiles}
    assert names <= {"jit(_chunk)", "jit(_head)", "jit(filled)"}, names


def saved(fit):
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder, "fit.zip"))
        return js.load(Path(folder, "fit.zip"))


def frame():
    """Two chunks that do not divide."""
    formula = f"y ~ {SMOOTH}"
    passes = ["_add_shares", "_map_shares"]
    fit, host = on_devices(formula, draw(40_001, 900), shared=passes)
    lower_for_cuda()
    compiles_nothing(formula, draw(30_002, 900, seed=1))
    with jax.set_mesh(jax.make_mesh((4,), ("theirs",))), jax.transfer_guard("disallow"):
        agree(js.fit(formula, draw(40_001, 900), device=tuple(OTHERS)), host, draw())
    assert not jax.live_arrays()
    assert_allclose(fit.tests().to_frame().statistic, host.tests().to_frame().statistic, rtol=1e-5)
    assert "s(x)" in str(fit.summary())
    agree(saved(fit), host, draw())
    large = "y ~ s(x, k=20) + (z | g)"  # so many unlike groups that the criterion goes there too
    on_devices(large, draw(12_001, 2500), first=["_compiled_at_points"])
    lower_for_cuda()


def pools():
    """A system so wide that it is sent, whose groups pool in another way for other data."""
    formula = "y ~ s(x, k=300) + (1 | g)"
    on_devices(formula, draw(6001, 900), first=["_compiled_at_points"], criterion="reml")
    compiles_nothing(formula, draw(4002, 900, seed=1), criterion="reml")


def batches():
    def held():
        arrays = jax.live_arrays()
        assert not any(DEFAULT in array.devices() for array in arrays)
        sizes.append(sum(array.nbytes for array in arrays))

    formula = f"y ~ {SMOOTH}"
    options = {"weights": "w", "shared": ["_add_shares"]}
    sizes = []
    on_devices(formula, in_batches(draw(290_001), [7, 8, 140_000, 280_000], held), **options)
    most = max(sizes)
    edges = np.cumsum(np.arange(9_000, 9_050))
    compiles_nothing(formula, in_batches(draw(500_002), edges, held), **options)
    assert 0 < max(sizes) <= most


def serial():
    """Layers, and then a search that reads the rows."""
    formula = "y ~ x + (1 | g)"
    on_devices(formula, draw(), noise="ar1(t | g)", shared=["_add_shares"])
    lower_for_cuda()
    on_devices(
        formula, draw(), noise="ar1(uneven | g) + variance(z)", shared=["_compiled_at_points"]
    )
    lower_for_cuda()


def counts():
    formula = f"count ~ {SMOOTH}"
    programs = ["find_mode", "_line_at", "_estimates_at"]
    options = {"family": "negative_binomial", "weights": "w", "criterion": "ml"}
    fit, host = on_devices(formula, draw(), shared=programs, **options)
    assert all(array.size < 601 for array in jax.live_arrays())  # no rows are left there
    agree(saved(fit), host, draw())
    lower_for_cuda()
    compiles_nothing(formula, draw(seed=1), **options)


def gaussian_models():
    data = draw()
    given = js.Params(log_lambda=[-8.0], log_sigma=[1.0])
    on_devices(f"y ~ {SMOOTH}", data, OTHERS[1], first=["_add_shares"])
    on_devices(f"y ~ {SMOOTH}", data, params=given)
    on_devices(f"y ~ {SMOOTH}", data, optimizer=optax.adam(0.1), first=["_in_trace"])
    on_devices("y ~ s(x, k=8, df=4) + (1 | g)", data, criterion="ubre", sigma2=0.3)
    on_devices('y ~ s(x, k=8, bs="exp") + (1 | g)', data, shared=["_compiled_at_points"])
    on_devices("y ~ s(x, k=8) * arm + (z | g) + (1 | h) + (1 | centre)", data, weights="w")
    on_devices("y ~ s(x, k=8) + (s(x, k=5) | g) + offset(z)", data, criterion="ml")
    on_devices("y ~ s(x, k=10) * s(z, k=10)", draw(41, 5), criterion="reml")
    on_devices("y ~ x + I(2 * x) + z", data)
    on_devices("y ~ 1", {"y": np.array([1.0, 3.0])})
    on_devices("y ~ x + (1 | g) + (1 | rater)", draw(9001, 900), shared=["_add_shares"])


def noise_models():
    formula = f"y ~ {SMOOTH}"
    pooled = {"noise": "ar1(t | g)"}
    on_devices(formula, draw(9001, 3000), **pooled)
    on_devices(formula, draw(40_001, 2000), noise="ar1(uneven | g)", shared=["_compiled_at_points"])
    on_devices(formula, draw(), noise="ar1(t | g) + variance(arm)", weights="w")
    on_devices(formula, in_batches(draw(), [1, 200, 333]), noise="variance(arm)")
    lower_for_cuda()


def families():
    data = draw()
    given = js.Params(log_lambda=[-8.0], log_sigma=[1.0])
    for response, options in [
        ("binary", {"family": "binomial", "link": "probit", "params": given, "criterion": "ml"}),
        ("binary", {"family": "binomial", "link": "cloglog"}),
        ("count", {"family": "poisson", "criterion": "gcv"}),
        ("size", {"family": "gamma"}),
    ]:
        on_devices(f"{response} ~ {SMOOTH}", data, shared=["find_mode"], **options)
        lower_for_cuda()
    on_devices(f"binary ~ {SMOOTH}", draw(70_001), family="binomial")
    on_devices("separated ~ x + (1 | g)", data, family="binomial")
    on_devices("size ~ s(x, k=8, df=4) + (1 | g) + (1 | h) + offset(z / 9)", data, family="gamma")
    on_devices(
        'count ~ s(x, k=8, bs="exp")', data, family="poisson", shared=["_compiled_at_points"]
    )
    adam = {"optimizer": optax.adam(0.1), "shared": ["_in_trace"]}
    on_devices("count ~ x + (1 | g)", data, family="poisson", **adam)


if __name__ == "__main__":
    jax.jit = spying_jit
    jax.monitoring.register_event_duration_secs_listener(count_compiles)
    globals()[sys.argv[1]]()
