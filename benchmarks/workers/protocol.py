"""A worker's side of a measurement. peers.R does the same in R.

A worker is started as `worker OUT DRAW...`. `OUT/job` holds `key: value` lines, and each DRAW is
a folder of raw columns. The worker times one call on each draw, and appends `[name, value]`
lines to `OUT/events` as it goes, so that a worker stopped by the timeout has still reported.
"""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

MISSING = 3  # the exit status that says a package is not installed

Call = Callable[[], dict[str, np.ndarray]]  # the timed part; it returns at least "fitted"


@dataclass(frozen=True)
class Job:
    method: str
    formula: str
    noise: str
    family: str
    criterion: str
    k: int
    rows: int
    groups: int
    replicates: int
    resamples: int
    patience: float
    device: str  # "default", or as devices.py reads it


def read_job() -> Job:
    lines = Path(sys.argv[1], "job").read_text().splitlines()
    values = dict(line.split(": ", 1) for line in lines)
    return Job(**{field.name: field.type(values[field.name]) for field in fields(Job)})


def read_columns(draw: Path, rows: int = -1) -> dict[str, np.ndarray]:
    return {path.stem: np.fromfile(path, path.suffix[1:], rows) for path in draw.glob("*.*")}


def read_replicates(job: Job, draw: Path) -> tuple[np.ndarray, ...]:
    """x, y and g, each with one row for each replicate."""
    columns = read_columns(draw, job.replicates * job.rows)
    return tuple(columns[name].reshape(job.replicates, job.rows) for name in "xyg")


def record(name: str, value: float | str) -> None:
    with Path(sys.argv[1], "events").open("a") as events:
        print(json.dumps([name, value]), file=events)


def serve(job: Job, prepare: Callable[[Job, Path], Call], *, compiles: bool = False) -> None:
    """Time a call on each draw until patience runs out; with `compiles`, the first goes apart."""

    def timed(draw: str, *, keep: bool) -> float:
        call = prepare(job, Path(draw))
        record("start", time.time())
        start = time.perf_counter()
        answer = call()
        seconds = time.perf_counter() - start
        if not np.isfinite(answer["fitted"]).all():
            sys.exit("some fitted values are not finite")
        if keep:
            for name, values in answer.items():
                np.asarray(values, dtype=np.float64).tofile(Path(sys.argv[1], name))
        return seconds

    draws = sys.argv[2:]
    if compiles:
        record("first", timed(draws.pop(0), keep=False))
    spent = 0.0
    for index, draw in enumerate(draws):
        seconds = timed(draw, keep=index == 0)
        record("seconds", seconds)
        spent += seconds
        if spent > job.patience:
            break
