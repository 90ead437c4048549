"""Sharded fits equal the fit on one device. Devices are set at start-up, hence the subprocesses."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

WORKER = [sys.executable, str(Path(__file__).with_name("sharded_worker.py"))]


@pytest.mark.parametrize("axis", ["rows", pytest.param("replicates", marks=pytest.mark.slow)])
def test_four_devices(axis):
    subprocess.run([*WORKER, axis], check=True, timeout=300)


@pytest.mark.parametrize(
    "case",
    [
        "explicit x32 set_mesh",
        *(
            pytest.param(case, marks=pytest.mark.slow)
            for case in (
                "explicit x32 bare",
                "explicit x64 set_mesh",
                "explicit x64 bare",
                "explicit_rows x32",
                "explicit_rows x64",
                "explicit_batch x32",
                "explicit_batch x64",
            )
        ),
    ],
)
def test_a_mesh_with_explicit_axes(case):
    subprocess.run([*WORKER, *case.split()], check=True, timeout=300)


@pytest.mark.slow
def test_two_processes_with_unequal_shards_and_groups_that_span_them():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    direct = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    processes = [subprocess.Popen([*WORKER, "host", rank, port], env=direct) for rank in "01"]
    try:
        assert [process.wait(timeout=300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
