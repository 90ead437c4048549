"""Time jaxsmooth beside its peers, check that the fits agree, and print Markdown tables."""

import argparse
import json
import os
import sys
import tempfile
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

import judge
import report
from measure import Result, Settings, measure
from workloads import WORKLOADS, Run, Workload


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("workloads", nargs="*", metavar="workload", help=f"default: {', '.join(WORKLOADS)}")
    add("--timeout", type=float, default=60, metavar="S", help="for each peer (default: 60)")
    add("--json", type=Path, metavar="FILE", help="also write every measurement here")
    add("--no-peers", action="store_true", help="time jaxsmooth alone")
    add("--peer-python", default=sys.executable, metavar="PATH", help="has gamrs, glmm and mssm")
    add("--device", default="", help='all of a platform, as "gpu", or one, as "gpu:0"')
    arguments = parser.parse_args()
    for name in arguments.workloads:
        if name not in WORKLOADS:
            parser.error(f"no workload {name!r}; choose from {', '.join(WORKLOADS)}")
    if not arguments.timeout > 0:
        parser.error("--timeout must be positive")
    if arguments.json and not arguments.json.parent.is_dir():
        parser.error(f"--json: no folder {arguments.json.parent}")
    if arguments.device and not report.devices(arguments.device):
        parser.error(f'--device: JAX has no {arguments.device!r}; try "cpu", "gpu" or "gpu:0"')
    if os.sep in arguments.peer_python:  # not resolved: a virtual environment's Python is a link
        arguments.peer_python = os.path.abspath(arguments.peer_python)
    return arguments


def without_peers(workload: Workload) -> Workload:
    return Workload(
        workload.title,
        tuple(run for run in workload.runs if not run.is_peer),
        tuple(target for target in workload.targets if not target.top.is_peer),
        tuple(check for check in workload.checks if not check.run.is_peer),
    )


def run_workload(
    name: str, workload: Workload, results: judge.Results, settings: Settings
) -> dict[str, Any]:
    """Measure what `results` does not hold yet, print the section, and return its record."""
    print(f"{name} ...", file=sys.stderr)
    start = time.perf_counter()
    for run, result in measure([run for run in workload.runs if run not in results], settings):
        results[run] = result
        elapsed = time.perf_counter() - start
        print(
            f"  {run.label}: {result.status} at {elapsed:.0f} s {result.message}", file=sys.stderr
        )
    ratios = [judge.ratio(target, results) for target in workload.targets]
    checks = [judge.agreement(check, results) for check in workload.checks]
    print(report.section(name, workload, results, ratios, checks), flush=True)
    return {
        "title": workload.title,
        "runs": [run_record(run, results[run]) for run in workload.runs],
        "ratios": [asdict(ratio) for ratio in ratios],
        "agreement": [asdict(check) for check in checks],
    }


def run_record(run: Run, result: Result) -> dict[str, Any]:
    numbers = {key: v for key, v in asdict(result).items() if key not in ("fitted", "sigma2")}
    return {"label": run.label, "criterion": run.criterion, "scale": run.scale, **numbers}


def summarise(records: dict[str, dict[str, Any]]) -> bool:
    """Print what went wrong. A missed target is listed; a wrong or failed fit is an error."""
    errors = []
    misses = []
    for name, record in records.items():
        for run in record["runs"]:
            if run["status"] == "failed":
                errors.append(f"- **FAILED** in {name}: {run['label']}")
        for check in record["agreement"]:
            if check["verdict"] == "DISAGREE":
                errors.append(f"- **FITS DISAGREE** in {name}: {check['run']}")
        for ratio in record["ratios"]:
            if ratio["verdict"] == "MISSED":
                misses.append(f"- **MISSED** in {name}: {ratio['name']}")
    lines = errors + misses or ["No compared fits disagree, and no measured target is missed."]
    print("## Summary\n", *lines, sep="\n")
    return not errors


def main() -> int:
    arguments = parse_arguments()
    machine = report.machine(arguments.device)
    print("# Benchmarks\n", *(f"- {key}: {value}" for key, value in machine.items()), "", sep="\n")
    results: judge.Results = {}
    records = {}
    with tempfile.TemporaryDirectory(prefix="jaxsmooth-benchmarks-") as scratch:
        settings = Settings(
            Path(scratch), arguments.timeout, arguments.peer_python, arguments.device
        )
        for name in arguments.workloads or WORKLOADS:
            workload = without_peers(WORKLOADS[name]) if arguments.no_peers else WORKLOADS[name]
            records[name] = run_workload(name, workload, results, settings)
            if arguments.json:
                text = json.dumps({"machine": machine, "workloads": records}, indent=1)
                arguments.json.write_text(text + "\n")
    return 0 if summarise(records) else 1


if __name__ == "__main__":
    sys.exit(main())
