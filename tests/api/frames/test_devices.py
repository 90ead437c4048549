"""`device=`. Devices are set at start-up, so the fits on several are in a subprocess."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxsmooth as js

WORKER = [sys.executable, str(Path(__file__).with_name("device_worker.py"))]
LONG = ("gaussian_models", "noise_models", "families")


@pytest.mark.parametrize(
    "check",
    [
        "frame",
        "pools",
        "batches",
        "serial",
        "counts",
        *(pytest.param(c, marks=pytest.mark.slow) for c in LONG),
    ],
)
def test_the_work_lands_on_the_devices_and_gives_the_hosts_fit(check):
    subprocess.run([*WORKER, check], check=True, timeout=900)


def test_with_float64_on_a_fit_drops_the_same_rows_and_plots(base, same):
    data = base | {"y": np.where(np.arange(200) == 7, np.nan, base["y"])}
    with pytest.warns(UserWarning, match="row"):
        fit, host = (
            js.fit("y ~ x + arm", data, device=device) for device in (jax.devices()[0], None)
        )
    same(fit, host, tolerance=1e-10)
    assert type(fit.fitted) is np.ndarray and np.isnan(fit.fitted[7])
    assert fit.plot().lines


@pytest.mark.parametrize("device", ["cpu", "", 0, True, [], [None], [["cpu"]], {}, jax.devices])
def test_only_devices_will_do(base, device):
    with pytest.raises(ValueError, match=r"device must be a jax\.Device or a sequence"):
        js.fit("y ~ x", base, device=device)


def test_a_device_cannot_come_twice(base):
    with pytest.raises(ValueError, match="twice"):
        js.fit("y ~ x", base, device=jax.devices()[:1] * 2)
