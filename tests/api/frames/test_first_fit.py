"""What a person at the keyboard waits for: imports, compiling, a sign of life, and Ctrl-C."""

import gc
import signal
import subprocess
import sys
import weakref

import pytest

import jaxsmooth as js
from jaxsmooth._backend.replay import replay

PLAIN_FITS = """
import sys
import jax, numpy as np
import jaxsmooth as js
from jaxsmooth._backend.replay import replay

events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
rng = np.random.default_rng(0)

def fit(formula, n, criterion):
    x, g = rng.random(n), np.arange(n) % (n // 5)
    data = {"x": x, "g": g, "h": g // 3, "y": np.sin(5 * x) + rng.normal(size=n)}
    str(js.fit(formula, data, criterion=criterion).summary())

for n, formula in enumerate(["y ~ (1 | g)", "y ~ x + (x | g)", "y ~ s(x, k=9) + (1 | g)"]):
    fit(formula, 60 + 17 * n, "reml")
assert replay._trace.cache_info().misses == 1
fit("y ~ s(x) + (1 | h/g)", 100, "gcv")
fit('y ~ s(x, bs="exp", k=6)', 100, "gcv")
for n in (50, 70):
    x, traces = rng.random(n), replay._trace.cache_info().misses
    data = {"x": x, "g": np.arange(n) % (n // 10), "y": x > rng.logistic(size=n)}
    str(js.fit(f"y ~ s(x, k={n // 10}) + (1 | g)", data, family="binomial").summary())
assert replay._trace.cache_info().misses == traces
assert not [name for name in events if "backend_compile" in name]
unused = ["optax", "scipy.linalg", "scipy.sparse", "scipy.special", "tqdm", "matplotlib"]
unused += ["jaxsmooth." + name for name in ("simulate", "_plots", "_storage")]
assert not set(unused) & set(sys.modules), set(unused) & set(sys.modules)
jax.jit(lambda x: x + 1)(1.0)
assert [name for name in events if "backend_compile" in name]
"""

# The factorisation never returns, as if its matrix were vast, and ignores signals like any C call.
ENDLESS_FIT = """
import os, signal, sys, threading, time
import numpy as np
import jaxsmooth as js
from jaxsmooth._backend import lapack
from jaxsmooth._backend import progress
from jaxsmooth._fit import fitting

def endless(stack):
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    assert threading.current_thread() is not threading.main_thread()
    print("stuck", flush=True)
    time.sleep(600)

signal.signal(signal.SIGINT, signal.default_int_handler)
np.linalg.cholesky, fitting.HEAVY = endless, 1
try:
    js.fit("y ~ x + (1 | g)", {"x": np.arange(12), "y": np.sin(np.arange(12)), "g": [0, 1, 2] * 4})
except KeyboardInterrupt:
    os._exit(42)
"""


def test_plain_fits_compile_nothing_and_import_only_what_they_use():
    subprocess.run([sys.executable, "-W", "ignore", "-c", PLAIN_FITS], check=True, timeout=120)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_does_not_wait_for_a_long_factorisation():
    with subprocess.Popen([sys.executable, "-c", ENDLESS_FIT], stdout=subprocess.PIPE) as child:
        try:
            assert child.stdout.readline() == b"stuck\n"
            child.send_signal(signal.SIGINT)
            assert child.wait(60) == 42
        finally:
            child.kill()


@pytest.mark.parametrize("formula", ["y ~ s(x) + (1 | g)", 'y ~ s(x, bs="exp", k=5)'])
def test_a_fit_counts_its_steps_when_asked(formula, base, capsys):
    js.fit(formula, base)
    assert not capsys.readouterr().err
    js.fit(formula, base, progress=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert last.startswith("Fitting") and int(last.split()[1]) > 2


def test_tracing_keeps_no_rows_alive(base):
    replay._trace.cache_clear(), replay._plan.cache_clear()
    data = {name: column.copy() for name, column in base.items()}
    x = weakref.ref(data["x"])
    gc.disable()
    try:
        js.fit("y ~ x + (1 | g)", data)
        del data
        assert x() is None
    finally:
        gc.enable()


def test_the_simulations_load_on_first_use():
    assert "simulate" in dir(js) and callable(js.simulate.study)
    with pytest.raises(AttributeError, match="no_such_name"):
        js.no_such_name  # noqa: B018
