"""Markdown for the measurements, and a description of the machine."""

import os
import platform
import subprocess
import sys
from collections.abc import Iterable
from functools import cache
from importlib import metadata
from pathlib import Path

from judge import Agreement, Ratio, Results
from measure import WORKERS, Result
from workloads import Run, Workload

PACKAGES = ("jaxsmooth", "jax", "jaxlib", "optax", "numpy", "pandas", "pyarrow")
FLAG_PREFIXES = ("JAX_", "XLA_", "OMP_", "OPENBLAS_", "MKL_")


@cache
def devices(name: str) -> str:
    """What `--device` names, if JAX has it. A subprocess asks, so that this one holds no device."""
    command = [sys.executable, str(WORKERS / "devices.py"), name]
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


def machine(device: str) -> dict[str, str]:
    """Hardware and versions."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    flags = [f"{key}={value}" for key, value in os.environ.items() if key.startswith(FLAG_PREFIXES)]
    return {
        "hardware": f"{next(names, platform.machine())}, {cores} cores, {memory:.0f} GB",
        "system": f"{platform.system()}, Python {platform.python_version()}",
        "JAX device": devices("") or "none",
        "--device": f"{device}, {devices(device)}" if device else "none, so js.fit is on the host",
        "versions": ", ".join(f"{name} {_version(name)}" for name in PACKAGES),
        "environment flags": " ".join(flags) or "none",
        "load average at the start": f"{os.getloadavg()[0]:.1f}",
    }


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "absent"


def section(
    name: str, workload: Workload, results: Results, ratios: list[Ratio], checks: list[Agreement]
) -> str:
    tables = (
        _table(
            ("contestant", "tuned by", "time", "compile", "peak memory", "repeats", "note"),
            (_run_row(run, results[run]) for run in workload.runs),
        ),
        _table(("ratio", "measured", "must reach", "aim", "verdict"), map(_ratio_row, ratios)),
        _table(
            ("fits compared", "RMS difference / residual sd", "limit", "verdict"),
            map(_agreement_row, checks),
        ),
    )
    return "\n\n".join((f"## {name}", workload.title, *filter(None, tables))) + "\n"


def _run_row(run: Run, result: Result) -> tuple[str, ...]:
    time = compiling = ""
    notes = [result.version]
    if result.status != "ok":
        notes.append(": ".join(filter(None, (result.status, result.message.partition("\n")[0]))))
    if result.seconds is not None:
        time = "> " * (result.status == "timed out") + _duration(result.seconds * run.scale)
        if result.first is not None:
            compiling = _duration(max(result.first - result.seconds, 0))
        if run.scale != 1:
            notes.append(f"{run.scale:g} x the time of a subset")
    memory = f"{result.peak_bytes / 1e6:,.0f} MB" if result.peak_bytes else ""
    repeats = str(len(result.times)) if result.status == "ok" else ""
    note = "; ".join(filter(None, notes))
    return run.label, run.criterion, time, compiling, memory, repeats, note


def _ratio_row(ratio: Ratio) -> tuple[str, ...]:
    def show(value: float | None, prefix: str = "") -> str:
        return "" if value is None else f"{prefix}{_number(value)}{ratio.unit}"

    measured = show(ratio.value, "> " * ratio.lower_bound)
    must = show(ratio.at_least, "at least ") + show(ratio.at_most, "at most ")
    return ratio.name, measured, must, show(ratio.aim), _loud(ratio.verdict)


def _agreement_row(check: Agreement) -> tuple[str, ...]:
    distance = "" if check.median is None else f"{check.median:.2g}"
    if check.fits > 1:
        distance = (
            f"median {distance}, worst {check.worst:.2g}, "
            f"{check.beyond_limit} of {check.fits} beyond the limit"
        )
    return f"{check.run} / {check.reference}", distance, f"{check.limit:g}", _loud(check.verdict)


def _table(header: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> str:
    body = list(rows)
    lines = (header, ("---",) * len(header), *body) if body else ()
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _loud(verdict: str) -> str:
    return f"**{verdict}**" if verdict.isupper() else verdict


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _duration(seconds: float) -> str:
    return f"{_number(seconds)} s" if seconds >= 0.9995 else f"{_number(seconds * 1e3)} ms"
