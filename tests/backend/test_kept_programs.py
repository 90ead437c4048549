"""Compiled programs are freed, so that a long loop of fits does not run out of memory maps."""

import ast
from pathlib import Path

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsmooth as js
from jaxsmooth._backend.compile import bounded_jit, quick_jit
from jaxsmooth._fit.objectives import surface


def alive(name):
    """How many programs that XLA has compiled from a function of this name are still in memory."""
    programs = jax.extend.backend.get_backend().live_executables()
    return sum(program.hlo_modules()[0].name == f"jit_{name}" for program in programs)


def test_only_the_latest_shapes_keep_their_programs():
    traced = []

    def halved(x):
        traced.append(len(x))
        return x / 2

    function = bounded_jit(halved, kept=3)
    for n in (1, 2, 3, 1, 4, 1, 3, 2):
        assert function(np.ones(n)).sum() == n / 2
    assert traced == [1, 2, 3, 4, 2]
    assert alive("halved") == 3


def test_static_arguments_do_not_crowd_one_another_out():
    traced = []

    def raised(power, x):
        traced.append(power)
        return x**power

    function = bounded_jit(raised, static_argnums=(0,), kept=1)
    assert [function(power, np.float64(2)) for power in (2, 3, 2, 3)] == [4, 8, 4, 8]
    assert traced == [2, 3]
    for power in range(18):
        function(power, np.float64(2))
    assert alive("raised") == 16


def test_the_programs_of_the_user_stay():
    traced = []

    def doubled(x):
        traced.append(len(x))
        return 2 * x

    users = jax.jit(doubled)
    ours = quick_jit(doubled)
    users(np.ones(100))
    for n in range(1, 21):
        ours(np.ones(n))
    users(np.ones(100))
    assert traced.count(100) == 1
    assert alive("doubled") == 16 + 1


def sample(n):
    rng = np.random.default_rng(0)
    x = rng.random(n)
    return {"x": x, "g": np.arange(n) % 4, "y": np.sin(5 * x) + rng.normal(0, 0.3, n)}


def many_rows(size):
    js.fit("y ~ x + (1 | g)", sample(300 + size), noise="variance(x)")


def derivative(size):
    js.fit(f"y ~ s(x, k={size})", sample(60)).curves(along="x", derivative=1)


def on_a_device(size):
    js.fit(f"y ~ s(x, k={size})", sample(60), device=jax.devices()[0])


def without_a_replay(y, eta, params):
    """NumPy is not taught `atan`."""
    return -0.5 * (y - eta) ** 2 + 1e-3 * jnp.arctan(eta)


def likelihood(size):
    data = sample(size)
    js.tune(js.Model([js.linear(data["x"])], family=js.likelihood(without_a_replay)), data["y"])


@pytest.mark.parametrize(
    ("work", "name"),
    [
        (derivative, "_derivative"),
        pytest.param(many_rows, "_compiled_at_points", marks=pytest.mark.slow),
        pytest.param(on_a_device, "_add_shares", marks=pytest.mark.slow),
        pytest.param(likelihood, "_compiled", marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_new_sizes_take_the_place_of_old_ones(work, name, monkeypatch):
    monkeypatch.setattr(surface, "_MOST_ROWS", 10 if work is many_rows else 20_000)
    for size in range(20, 36):
        work(size)
    before = alive(name)
    work(36)
    work(37)
    assert 0 < alive(name) <= before


def test_a_repeated_fit_on_a_device_compiles_nothing():
    on_a_device(5)
    with jax.no_tracing(True):
        on_a_device(5)


def test_nothing_else_keeps_a_program_for_every_shape():
    """A bare `jit` that lasts as long as its module would. Those of linalg are only traced."""
    lasting = []
    for path in Path(js.__file__).parent.rglob("*.py"):
        for node in ast.parse(path.read_text("utf-8")).body:
            parts = node.decorator_list if isinstance(node, ast.FunctionDef) else [node]
            code = " ".join(ast.unparse(p) for p in parts if not isinstance(p, ast.ClassDef))
            if not isinstance(node, ast.Expr) and "jax.jit" in code and "type(jax.jit" not in code:
                lasting.append(f"{path.name}: {code}")
    assert not lasting
