"""What `jit(vmap(tune))` and its gradient cost before they run.

    python benchmarks/compiling.py [--repeats 3] [--cached]

Each time is the fastest of some fresh processes. With `--cached` they keep JAX's persistent
compilation cache, which the first of them fills.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time

ROWS = 100
GROUPS = 10
CASES = {  # differentiated, replicates, k
    "1,000 fits, k = 30": (False, 1000, 30),
    "their gradients in x and y": (True, 1000, 30),
    "4,000 gradients, k = 10": (True, 4000, 10),
}


def measure(differentiated: bool, replicates: int, k: int) -> dict[str, float]:
    import jax
    import numpy as np

    import jaxsmooth as js

    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    codes = np.arange(ROWS) % GROUPS
    x = rng.random((replicates, ROWS))
    y = 3 * np.sin(2 * np.pi * x) + rng.normal(0, 0.5, (replicates, GROUPS))[:, codes]
    y += rng.normal(0, 0.5, x.shape)

    def fitted(x: jax.Array, y: jax.Array) -> jax.Array:
        return js.tune(js.Model([js.cubic(x, k=k)], [js.intercepts(codes, GROUPS)]), y).fitted

    slopes = jax.grad(lambda x, y: (fitted(x, y) ** 2).sum(), (0, 1))
    start = time.perf_counter()
    lowered = jax.jit(jax.vmap(slopes if differentiated else fitted)).lower(x, y)
    traced = time.perf_counter()
    program = lowered.compile()
    compiled = time.perf_counter()
    jax.block_until_ready(program(x, y))
    warm = time.perf_counter()
    jax.block_until_ready(program(x, y))
    return {
        "tracing, s": traced - start,
        "compiling, s": compiled - traced,
        "both, s": compiled - start,
        "a warm call, s": time.perf_counter() - warm,
        "temporary memory, MB": program.memory_analysis().temp_size_in_bytes / 1e6,
    }


def in_fresh_process(case: str, cache: str | None) -> dict[str, float]:
    command = [sys.executable, __file__, "--case", case]
    environment = os.environ | {
        "JAX_ENABLE_COMPILATION_CACHE": "1" if cache else "0",
        "JAX_COMPILATION_CACHE_DIR": cache or "",
    }
    return json.loads(subprocess.check_output(command, env=environment, timeout=600))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--cached", action="store_true", help="needs two repeats or more")
    parser.add_argument("--case", choices=CASES, help="measure this one here, and print JSON")
    options = parser.parse_args()
    if options.case:
        print(json.dumps(measure(*CASES[options.case])))
        return
    print("| case | quantity | value |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        cache = folder if options.cached else None
        for case in CASES:
            runs = [in_fresh_process(case, cache) for _ in range(options.repeats)]
            for name in runs[0]:
                print(f"| {case} | {name} | {min(run[name] for run in runs):.2f} |", flush=True)


if __name__ == "__main__":
    main()
