"""Fits late in the life of a program, and where no thread can start."""

import subprocess
import sys
import threading

import pytest

from jaxsmooth._backend.host.workers import start_worker
from jaxsmooth._backend.progress import attended

LATE = """
import atexit, threading
import numpy as np
import jaxsmooth as js

x, g = np.linspace(0, 1, 60), np.arange(60) % 6
data = {"x": x, "g": g, "y": np.sin(6 * x) + np.cos(g) + np.cos(999 * x) / 3}

def after_the_main_thread():
    threading.main_thread().join()
    js.fit("y ~ s(x, k=6) + (1 | g)", data, progress=True).save("fit.zip")
    fit = js.load("fit.zip")
    assert str(fit.summary()) and (fit.curves(along="x", derivative=1).se > 0).all()
    assert len(fit.predict(data).to_frame()) == 60
    print(f"{fit.edf:.3f}")

def at_exit():
    counts = np.round(np.exp(data["y"]))
    fit = js.fit("k ~ x", data | {"k": counts}, family="poisson")
    print(f"{fit.fitted.sum() / counts.sum():.3f}")

atexit.register(at_exit)
threading.Thread(target=after_the_main_thread).start()
"""


def test_a_fit_after_the_main_thread_has_ended_and_at_exit(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", LATE], cwd=tmp_path, capture_output=True, text=True, timeout=300
    )
    assert len(done.stdout.split()) == 2, done.stderr
    edf, fitted_over_observed = map(float, done.stdout.split())
    assert 7 < edf < 11
    assert fitted_over_observed == 1


def test_the_package_may_be_first_imported_at_exit():
    code = """if True:
        import atexit, threading
        @atexit.register
        def report():
            import jaxsmooth as js
            print(js.fit("y ~ x", {"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]}).fitted.round(1).tolist())
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert done.stdout.strip() == "[1.3, 3.1, 4.9, 6.7]", done.stderr


def test_a_worker_gives_its_result_or_its_error():
    assert start_worker(threading.get_ident).result() != threading.get_ident()
    with pytest.raises(ZeroDivisionError):
        start_worker(divmod, 1, 0).result()


def test_the_caller_does_the_work_where_no_thread_can_start(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't create new thread at interpreter shutdown")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert attended("Working", threading.get_ident, False, heavy=True) == threading.get_ident()
