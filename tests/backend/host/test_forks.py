"""Each case runs in a fresh process, since whether JAX has started decides what a fork can do."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")

TOOLS = """
import os, signal, threading, traceback
import jax, jax.numpy as jnp, numpy as np

jax.config.update("jax_disable_most_optimizations", True)
x, g = np.linspace(0, 1, 60), np.arange(60) % 6
y = np.sin(6 * x) + np.cos(g) + np.cos(999 * x) / 3

def fit(data={"x": x, "g": g, "y": y}, **options):
    import jaxsmooth as js
    return js.fit("y ~ s(x, k=6) + (1 | g)", data, **options)

def forked(work):
    if not (child := os.fork()):
        signal.alarm(60)
        try:
            assert work()
            os._exit(0)
        except BaseException as error:
            refused = isinstance(error, RuntimeError) and '"spawn"' in str(error)
            refused or traceback.print_exc()
            os._exit(3 if refused else 1)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    return {0: "finished", 3: "refused"}.get(code, code)
"""

AFTER_JAX = """
import multiprocessing
jax.config.update("jax_enable_x64", True)
on_device = jax.block_until_ready((jnp.asarray(x), jnp.asarray(g, "int32"), jnp.asarray(y)))
if os.path.exists("/proc/self/task"):  # this one imports jaxsmooth only after the fork
    assert forked(lambda: fit().curves(derivative=1)) == "refused"

import jaxsmooth as js
def tune(x=x, g=g, y=y, *criterion):
    return js.tune(js.Model([js.cubic(x, k=6)], [js.intercepts(g, 6)]), y, *criterion)

first, solution, key = fit(), jax.block_until_ready(tune()), jax.random.key(0)
first.curves(derivative=1)  # a program that is compiled already hangs too
first.save("fit.zip")
edf = float(solution.edf)
for work in [
    lambda: fit().edf == first.edf,
    lambda: str(js.load("fit.zip").summary()) == str(first.summary()),
    lambda: first.predict({"x": x, "g": g}, simultaneous=True).se.all(),
    lambda: tune(*on_device).edf == edf,
    lambda: solution.standard_error(0.5) > 0,
    lambda: np.allclose(solution.evaluate([x]), solution.eta),
    lambda: forked(lambda: fit().converged) == "finished",
]:
    assert forked(work) == "finished"
for work in [
    lambda: first.curves(derivative=1),
    lambda: fit(optimizer=type("Optimizer", (), {"init": abs, "update": abs})),
    lambda: tune(x, g, y, lambda solution: solution.rss),
    lambda: js.tune(js.Model([js.kernel(x, js.cubic_kernel, k=5)]), y),
    lambda: js.simulate.real(key),
    lambda: js.simulate.study(js.simulate.real, key, 1),
    lambda: jax.jit(lambda y: tune(x, g, y).edf)(y),
]:
    assert forked(work) == "refused"

def tuned(seed):
    return fit().edf
with multiprocessing.get_context("fork").Pool(2) as pool:
    assert pool.map_async(tuned, range(4)).get(60) == [first.edf] * 4
"""

BEFORE_JAX = """
import jaxsmooth as js
from jaxsmooth._backend import threads as blas
from jaxsmooth._backend.host import forks
from threadpoolctl import threadpool_info

inside, leave = threading.Event(), threading.Event()

def beside(work):
    inside.clear()
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    assert inside.wait(60)
    return thread

def batches(wait=lambda: None):
    inside.set()
    wait()
    return iter([{"x": x, "g": g, "y": y}])

# A fork waits for the first fit, which traces. Plain calls at neither door start XLA.
forks._GRACE = 60
beside(lambda: fit(batches))
assert forked(lambda: fit().converged) == "finished"
assert js.tune(js.Model([js.cubic(x, k=6)]), y).converged
assert forked(lambda: fit().curves(derivative=1).fit.any()) == "finished"

forks._GRACE = 0
thread = beside(lambda: fit(lambda: batches(leave.wait)))
assert forked(fit) == "refused"
leave.set(), thread.join(), leave.clear()

def threads():
    return [pool["num_threads"] for pool in threadpool_info()]
def hold():
    with blas.one_blas_thread(), blas._lock:
        batches(leave.wait)
before = threads()
beside(hold)
assert forked(lambda: threads() == before and fit().converged) == "finished"
"""


@pytest.mark.parametrize("code", [AFTER_JAX, BEFORE_JAX], ids=["after JAX", "before JAX"])
def test_a_fork_finishes_where_it_can_and_else_refuses(code, tmp_path):
    command = [sys.executable, "-W", "ignore", "-c", TOOLS + code]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=300)
