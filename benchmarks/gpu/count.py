"""Compile fits for an H100 on a machine that has no GPU, and count their launches and waits.

    pip install --no-deps --target cuda nvidia-cuda-nvcc-cu12 jax-cuda12-{plugin,pjrt}==V
    PYTHONPATH=cuda python benchmarks/gpu/count.py [case ...]      # V is the version of jaxlib

The text of a program does not say how often its loops turn, or which branches it takes. So the CPU
runs the same program on simulated data, with a counter in each body. The time is only a model.
"""

import argparse
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import jax
from cases import CASES, Case
from jax.experimental import topologies
from nvidia import cuda_nvcc
from program import Program

from jaxsmooth._backend.primitive import lowering, rules
from jaxsmooth._backend.xla.accelerators import OnAccelerator

H100 = """gpu_device_info {
    threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
    shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
    shared_memory_per_core: 233472 core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
    block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
    memory_bandwidth: 3352320000000 l2_cache_size: 52428800 device_memory_size: 84942979072
    registers_per_core_limit: 65536 registers_per_block_limit: 65536
    cuda_compute_capability { major: 9 } }
platform_name: "CUDA" dnn_version_info { major: 9 minor: 10 } runtime_version { major: 12 minor: 9 }
"""
MOST_ROWS = 10**7  # in all the fits of a case that the CPU is to run

Trips = Counter[tuple[int, int]]  # by the label of a loop or a branch, and the position of a body


@contextmanager
def labelled(trips: Trips | None = None) -> Iterator[None]:
    """Number the loops and branches as they are lowered. With `trips`, count their runs too."""
    labels: dict[int, tuple[int, Any]] = {}  # by a step's id; holding the step keeps that its own
    places: dict[int, tuple[int, int]] = {}  # by a body's id
    results_of = OnAccelerator.results_of
    run = OnAccelerator.run

    def labelled_results(self: Any, step: Any, operands: Any) -> Any:
        if not step.bodies:
            return results_of(self, step, operands)
        label, _ = labels.setdefault(id(step), (len(labels), step))
        counted = step.bodies if step.name == "cond" else step.bodies[-1:]
        places.update({id(body): (label, position) for position, body in enumerate(counted)})
        with jax.named_scope(f"label{label}_"):
            return results_of(self, step, operands)

    def counting_run(self: Any, body: Any, arguments: Any) -> Any:
        if trips is not None and id(body) in places:
            jax.debug.callback(lambda: trips.update([places[id(body)]]))
        return run(self, body, arguments)

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(OnAccelerator, "results_of", labelled_results))
        stack.enter_context(mock.patch.object(OnAccelerator, "run", counting_run))
        stack.enter_context(
            mock.patch.object(rules, "_target", lambda *_: lowering.Target.ACCELERATOR)
        )
        yield


def compiled_for_h100(case: Case) -> Any:
    topology = topologies.get_topology_desc("h100", "cuda", target_config=H100, topology="1x1x1")
    place = jax.sharding.SingleDeviceSharding(topology.devices[0])
    with labelled():
        lowered = jax.jit(case.function()).lower(*(x.update(sharding=place) for x in case.kinds))
    return lowered.compile({"xla_gpu_autotune_level": 0})


def trips_on_the_cpu(case: Case) -> Trips:
    trips: Trips = Counter()
    with labelled(trips):
        jax.block_until_ready(jax.jit(case.function())(*case.data()))
    jax.effects_barrier()
    return trips


def row(name: str) -> str:
    case = CASES[name]
    compiled = compiled_for_h100(case)
    program = Program(compiled.as_text())
    cells = [f"`{name}`", f"{program.totals()['launches']:,}"]
    if case.fits * case.rows <= MOST_ROWS:
        run = program.totals(trips_on_the_cpu(case))
        cells += [f"{run['launches']:,}", f"{run['waits']:,}", f"{1e3 * run['seconds']:.0f} ms"]
    else:
        cells += ["", "", ""]
    cells.append(f"{compiled.memory_analysis().temp_size_in_bytes / 1e9:.1f} GB")
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    arguments = parser.parse_args()
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={cuda_nvcc.__path__[0]}"
    os.environ["PJRT_NPROC"] = "32"  # with few threads, batched LAPACK calls can deadlock
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    print(
        "| case | launches in the text | launches in a run | waits | modelled time | temporaries |"
    )
    print("|---|---|---|---|---|---|")
    for name in arguments.cases:
        print(row(name), flush=True)


if __name__ == "__main__":
    main()
