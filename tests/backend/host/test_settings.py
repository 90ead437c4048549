import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxsmooth as js

STRICT = """
import multiprocessing, os, random, warnings
import jax, matplotlib, numpy as np
from matplotlib.figure import Figure
import jaxsmooth as js

for name, value in {
    "numpy_rank_promotion": "raise", "numpy_dtype_promotion": "strict", "debug_nans": True,
    "debug_infs": True, "disable_jit": True, "transfer_guard": "disallow",
    "check_tracer_leaks": True, "default_matmul_precision": "BF16_BF16_F32",
    "disable_most_optimizations": True,
}.items():
    jax.config.update(f"jax_{name}", value)
np.seterr(all="raise")
warnings.simplefilter("error")

def state():
    return repr([
        jax.config.values, warnings.filters, np.geterr(), np.random.get_state()[1].tolist(),
        random.getstate(), multiprocessing.get_start_method(True), dict.copy(matplotlib.rcParams),
        os.environ,
    ])

before = state()
x, g = np.linspace(0, 1, 60), np.arange(60) % 6
y = np.sin(6 * x) + np.cos(g) + np.cos(999 * x) / 3
data = {"x": x, "g": g, "y": y, "z": np.cos(77 * x)}
js.fit("y ~ s(x, k=6) + s(z, k=4) + (1 | g)", data).save("fit.zip")
fit = js.load("fit.zip")
assert fit.converged and str(fit.summary()) and (fit.random_effects["g"].se > 0).all()
assert (fit.predict(data, simultaneous=True).se > 0).all()
curves, slopes = fit.curves(), fit.curves(along="x", derivative=1)
np.testing.assert_allclose(np.gradient(curves.fit, curves.at["x"]), slopes.fit, 0, 0.1)
for plot in (fit.plot, fit.plot_residuals, fit.plot_random_effects, fit.plot_criterion):
    plot(ax=Figure().subplots())
model = js.Model([js.cubic(x, k=6), js.cubic(data["z"], k=4)], [js.intercepts(g, 6)])
with jax.enable_x64(True):
    solution = js.tune(model, y)
    np.testing.assert_allclose(jax.device_get(solution.fitted), fit.fitted, 0, 1e-6)
    assert (jax.device_get(solution.standard_error(x, x)) > 0).all()
    assert jax.device_get(js.tune(model, y * np.nan).status) == js.Status.BAD_INPUT
assert state() == before

rng = np.random.default_rng(0)
crossed = {name: rng.integers(400, size=3000) for name in "aby"}  # these go sparse
fit = js.fit("y ~ (1 | a) + (1 | b)", crossed, params=js.Params(log_sigma=[0, 0]))
columns = np.hstack([np.ones((3000, 1)), np.eye(400)[crossed["a"]], np.eye(400)[crossed["b"]]])
gram, penalty = columns.T @ columns, np.diag([0] + [1] * 800)
np.testing.assert_allclose(fit.edf, np.trace(np.linalg.solve(gram + penalty, gram)), rtol=1e-9)
"""


def test_strict_settings_break_no_plain_call_and_none_is_changed(tmp_path):
    subprocess.run([sys.executable, "-c", STRICT], cwd=tmp_path, check=True, timeout=300)


def test_the_settings_come_back_after_an_error():
    with jax.debug_nans(True), np.errstate(all="raise"):
        with pytest.raises(ValueError, match="Syntax"):
            js.fit("y ~ ~", {})
        assert jax.config.jax_debug_nans and set(np.geterr().values()) == {"raise"}


def test_a_hosted_attribute_is_still_cached(base_fit):
    assert base_fit.fitted is base_fit.fitted
