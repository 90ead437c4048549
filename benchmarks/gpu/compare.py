"""Time fits on a GPU and on the same machine's CPU, check that they agree, and print a table.

    python benchmarks/gpu/compare.py [case ...] [--scale 0.1]

A time is the fastest of three calls after the first, whose extra time is shown apart. Under `jit`
the data are on the device already. `js.fit` starts from a frame, and its CPU side is plain NumPy.
"""

import argparse
import functools
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from cases import CASES, Case

import jaxsmooth as js

FRAMES = {f"fit_{name}": CASES[name] for name in ("rows", "rows_ar1", "rows_poisson", "groups")}
AGREEMENT = 1e-5  # of a result, over its largest size
MOST_APART = 0.002  # the share of a batch's fits that rounding may send to a rival minimum


class Timed(NamedTuple):
    seconds: float
    first_extra: float
    result: np.ndarray  # one row for each fit


def timed(call: Callable[[], Any], fits: int) -> Timed:
    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
    rows = np.hstack([np.reshape(leaf, (fits, -1)) for leaf in jax.tree.leaves(result)])
    return Timed(min(seconds[1:]), seconds[0] - min(seconds[1:]), rows)


def under_jit(case: Case, device: jax.Device) -> Timed:
    arguments = jax.device_put(case.data(), device)
    return timed(functools.partial(jax.jit(case.function()), *arguments), case.fits)


def from_a_frame(case: Case, device: jax.Device | None) -> Timed:
    frame = dict(zip("xyg", case.data(), strict=True))
    frame["t"] = np.arange(case.rows) // case.groups
    options: Any = {"noise": "ar1(t | g)"} if case.model == "ar1" else {"family": case.model}
    formula = f"y ~ s(x, k={case.k}) + (1 | g)"
    return timed(lambda: js.fit(formula, frame, device=device, **options).fitted, 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=[*CASES, *FRAMES])
    parser.add_argument("--platform", default="gpu")
    parser.add_argument("--scale", type=float, default=1.0, help="of the fits, or else the rows")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    device = jax.devices(arguments.platform)[0]
    print(f"{device.device_kind}, jax {jax.__version__}, at {arguments.scale} of the full size\n")
    print("| case | time | first call | time on the CPU | as a multiple | fits that differ |")
    print("|---|---|---|---|---|---|")
    disagreeing = []
    for name in arguments.cases:
        case = (CASES | FRAMES)[name].smaller(arguments.scale)
        if name in FRAMES:
            ours, cpu = from_a_frame(case, device), from_a_frame(case, None)
        else:
            ours, cpu = under_jit(case, device), under_jit(case, jax.devices("cpu")[0])
        agrees = abs(ours.result - cpu.result).max(1) <= AGREEMENT * abs(cpu.result).max(1)
        if (~agrees).mean() > MOST_APART:
            disagreeing.append(name)
        print(
            f"| `{name}` | {ours.seconds:.3g} s | {ours.first_extra:.0f} s | {cpu.seconds:.3g} s "
            f"| {cpu.seconds / ours.seconds:.1f} | {(~agrees).sum()} of {case.fits:,} |",
            flush=True,
        )
    if disagreeing:
        sys.exit(f"The two sides disagree in {', '.join(disagreeing)}.")


if __name__ == "__main__":
    main()
