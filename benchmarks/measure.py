"""Run each contestant in a subprocess, and collect its times, peak memory and fitted values."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from workloads import REML, Run

REPOSITORY = Path(__file__).resolve().parent.parent
WORKERS = REPOSITORY / "benchmarks" / "workers"
REPEATS = 5
PATIENCE = 20.0  # seconds of timed calls after which no more are started
MISSING = 3  # the exit status of a worker whose package is not installed
JAXSMOOTH_TIMEOUT = 600.0


@dataclass
class Result:
    status: Literal["ok", "timed out", "skipped", "failed"] = "ok"
    message: str = ""
    version: str = ""
    times: list[float] = field(default_factory=list)  # timed out: how long the call had run
    first: float | None = None  # the call that compiles
    peak_bytes: int | None = None
    fitted: Path | None = None  # of the first timed call; a list of models adds `.name`
    sigma2: Path | None = None  # one for each fit in `fitted`; only jaxsmooth writes them

    @property
    def seconds(self) -> float | None:
        """The fastest call: other work on a machine only ever adds time."""
        return min(self.times, default=None)


@dataclass(frozen=True)
class Settings:
    scratch: Path
    timeout: float
    peer_python: str
    device: str  # empty for the default

    def limit(self, run: Run) -> float:
        """The seconds after which a run's process is stopped."""
        return self.timeout if run.is_peer else JAXSMOOTH_TIMEOUT


def measure(runs: list[Run], settings: Settings) -> Iterator[tuple[Run, Result]]:
    """Each run's result, as soon as it is known."""
    yield from _whole_processes([run for run in runs if run.is_process], settings).items()
    for run in runs:
        if not run.is_process:
            yield run, _calls(run, Path(tempfile.mkdtemp(dir=settings.scratch)), settings)


def _whole_processes(runs: list[Run], settings: Settings) -> dict[Run, Result]:
    """The runs take turns, so that a busy spell on the machine slows them alike."""
    results = {run: Result() for run in runs}
    for _ in range(REPEATS):
        for run, result in results.items():
            if result.status == "ok" and sum(result.times) < PATIENCE:
                results[run] = _once_more(run, result, settings)
    return results


def _once_more(run: Run, result: Result, settings: Settings) -> Result:
    """`result` with one more time from start to exit, or else the reason for having none."""
    program = "Rscript" if run.is_peer else sys.executable
    if shutil.which(program) is None:
        return Result("skipped", f"{program} was not found")
    out = Path(tempfile.mkdtemp(dir=settings.scratch))
    command = [program, *(argument.format(out=out) for argument in run.arguments)]
    start = time.perf_counter()
    code, peak = _execute(command, out, settings.limit(run))
    seconds = time.perf_counter() - start
    if code is None and run.is_peer:
        return result if result.times else Result("timed out", times=[seconds], peak_bytes=peak)
    if code != 0:
        return _failure(code, out)
    if not result.times:
        result.fitted = out / "fitted"
        result.sigma2 = out / "sigma2"
        if (out / "version").exists():
            result.version = (out / "version").read_text().strip()
    result.times.append(seconds)
    result.peak_bytes = max(filter(None, (peak, result.peak_bytes)), default=None)
    return result


def _calls(run: Run, out: Path, settings: Settings) -> Result:
    """Hand a job to a worker; workers/protocol.py says what it does with it."""
    assert run.data is not None
    program, script = {
        "jaxsmooth": (sys.executable, "ours.py"),
        "python": (settings.peer_python, "peers.py"),
        "R": ("Rscript", "peers.R"),
    }[run.worker]
    if shutil.which(program) is None:
        return Result("skipped", f"{program} was not found")
    seeds = range(1 if run.is_peer else 0, REPEATS + 1)  # draw 0 is only for compiling
    try:
        draws = [
            run.data.write(settings.scratch, s, parquet=run.method == "parquet") for s in seeds
        ]
    except ModuleNotFoundError as error:
        return Result("skipped", f"the data needs {error.name}")
    job = {
        "method": run.method,
        "formula": run.formula,
        "noise": run.noise or "white",
        "family": run.family,
        "criterion": "reml" if run.criterion == REML else "gcv",
        "k": run.k,
        "rows": run.data.rows,
        "groups": run.data.groups,
        "replicates": run.replicates,
        "resamples": run.resamples,
        "patience": PATIENCE,
        "device": settings.device or "default",
    }
    (out / "job").write_text("".join(f"{key}: {value}\n" for key, value in job.items()))
    command = [program, str(WORKERS / script), str(out), *map(str, draws)]
    code, peak = _execute(command, out, settings.limit(run))
    stopped = time.time()

    events: dict[str, list] = {"version": [""], "first": [None], "start": [], "seconds": []}
    if (out / "events").exists():
        for line in (out / "events").read_text().splitlines():
            name, value = json.loads(line)
            events[name].append(value)
    result = Result(version=events["version"][-1], first=events["first"][-1], peak_bytes=peak)
    if code in (0, None) and events["seconds"]:
        result.times = events["seconds"]
        result.fitted = out / "fitted"
        result.sigma2 = out / "sigma2"
    elif code is None and run.is_peer:
        result.status = "timed out"
        result.times = [stopped - t for t in events["start"]]
    else:
        return _failure(code, out)
    return result


def _failure(code: int | None, out: Path) -> Result:
    log = (out / "log").read_text(errors="replace").strip()
    if code == MISSING:
        return Result("skipped", log.splitlines()[-1])
    reason = "timed out" if code is None else f"exit status {code}"
    return Result("failed", f"{reason}\n{log[-2000:]}")


def _execute(command: list[str], out: Path, timeout: float) -> tuple[int | None, int | None]:
    """The exit status, None after a timeout, and the peak resident memory in bytes."""
    # Python caches its bytecode, as it does for an installed package.
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    with (out / "log").open("w") as log:
        child = subprocess.Popen(
            command,
            cwd=REPOSITORY,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    peak = None
    expired = False
    done = threading.Event()
    deadline = time.monotonic() + timeout

    def watch() -> None:
        nonlocal peak, expired
        while not done.wait(0.02):
            peak = _high_water_mark(child.pid) or peak
            if time.monotonic() > deadline:
                expired = True
                os.killpg(child.pid, signal.SIGKILL)
                return

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        code = child.wait()
    finally:
        done.set()
        watcher.join()
        if child.poll() is None:  # interrupted: its own session did not get the signal
            os.killpg(child.pid, signal.SIGKILL)
    return None if expired else code, peak


def _high_water_mark(pid: int) -> int | None:
    """Linux's VmHWM. Unlike `ru_maxrss`, it does not start from the parent's size."""
    try:
        lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    except OSError:
        return None
    return next((int(line.split()[1]) * 1024 for line in lines if line.startswith("VmHWM")), None)
