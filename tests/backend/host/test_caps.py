import subprocess
import sys

import pytest

from jaxsmooth._backend.host import caps

MB = 10**6
V1 = "memory.limit_in_bytes"
V2 = "memory.max"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Makes a process of 100 MB in control groups that are folders, and gives its spare memory."""
    monkeypatch.setattr(caps, "_PROCESS", tmp_path)
    monkeypatch.setattr(caps, "_machine", lambda: 8100 * MB)
    monkeypatch.setattr(caps, "_in_process", lambda status: ())
    (tmp_path / "status").write_text(f"Name:\tpython\nRssAnon:\t{100 * MB // 1024} kB\n")

    def spare(groups, mounts, files):
        (tmp_path / "cgroup").write_text(groups)
        folder = str(tmp_path / "all groups").replace(" ", r"\040")
        lines = [f"3 2 0:9 {r} {folder}{p} rw shared:4 - {kind}\n" for r, p, kind in mounts]
        (tmp_path / "mountinfo").write_text("1 0 8:1 / / rw - ext4 /dev/sda rw\n" + "".join(lines))
        for name, content in files.items():
            path = tmp_path / "all groups" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{content}\n")
        return round(caps.spare_memory()[0] / MB)

    return spare


UNIFIED = [("/", "", "cgroup2 cgroup2 rw,nsdelegate")]
HYBRID = [
    ("/", "/cpu", "cgroup cgroup rw,cpu"),
    ("/", "/memory", "cgroup cgroup rw,memory"),
    ("/", "/unified", "cgroup2 cgroup2 rw"),
]


@pytest.mark.parametrize(
    ("groups", "mounts", "files", "left"),
    [
        ("", [], {}, 8000),
        ("0::/\n", UNIFIED, {V2: "max"}, 8000),
        ("0::/\n", UNIFIED, {V2: "nonsense"}, 8000),
        ("0::/\n", UNIFIED, {V2: 900 * MB}, 800),
        ("0::/a/b\n", UNIFIED, {f"a/b/{V2}": 900 * MB, f"a/c/{V2}": MB}, 800),
        ("0::/a/b\n", UNIFIED, {f"a/b/{V2}": "max", f"a/{V2}": 500 * MB, V2: 900 * MB}, 400),
        ("0::/../other\n", UNIFIED, {V2: 900 * MB, f"../other/{V2}": MB}, 800),
        ("0::/\n", UNIFIED, {V2: 900 * MB, "memory.current": 950 * MB}, 0),
        ("4:memory:/a\n1:cpu:/b\n0::/\n", HYBRID, {f"memory/a/{V1}": 2**63 - 4096}, 8000),
        ("4:memory:/a/b\n0::/\n", HYBRID, {f"memory/a/{V1}": 700 * MB, f"cpu/{V1}": MB}, 600),
        (
            "2:cpu,memory:/docker/7/job\n",
            [("/docker/7", "", "cgroup cgroup rw,cpu,memory")],
            {V1: 900 * MB, f"job/{V1}": 300 * MB},
            200,
        ),
    ],
)
def test_the_tightest_group_counts(groups, mounts, files, left, machine):
    assert machine(groups, mounts, files) == left


def test_what_a_group_uses_counts_but_not_its_cache(machine):
    cache = f"anon 5\nactive_file {100 * MB}\ninactive_file {200 * MB}"
    files = {V2: 900 * MB, "memory.current": 700 * MB, "memory.stat": cache}
    assert machine("0::/\n", UNIFIED, files) == 500
    cache = f"inactive_file 1\ntotal_inactive_file {200 * MB}"
    files = {V1: 900 * MB, "memory.usage_in_bytes": 700 * MB, "memory.stat": cache}
    assert machine("4:memory:/\n", HYBRID, {f"memory/{k}": v for k, v in files.items()}) == 400


CAPPED = """
import resource
import numpy as np, jaxsmooth as js
from jaxsmooth._backend.host import caps

x = np.linspace(0, 1, 3000)
data = {"x": x, "y": np.sin(40 * x) + np.cos(9999 * x)}
calls = [
    lambda k: js.fit(f"y ~ s(x, k={k})", data),
    lambda k: js.tune(js.Model([js.cubic(x, k=k)]), data["y"]),
]
assert calls[0](400).converged
for name, use in [("RLIMIT_AS", "VmSize"), ("RLIMIT_DATA", "VmData")]:
    ballast = np.empty(10**9, np.uint8)  # never touched: without it, 2,500 knots would fit
    kind, used = getattr(resource, name), 1024 * caps._table(caps._PROCESS / "status")[use]
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (used + 600 * 10**6, before[1]))
    for call in calls:
        assert call(400).converged
        try:
            call(2500)
        except ValueError as error:
            assert "too large" in str(error) and name in str(error), error
        else:
            raise AssertionError("accepted")
    resource.setrlimit(kind, before)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_resource_limit_that_is_set_late_counts_at_both_doors():
    subprocess.run([sys.executable, "-c", CAPPED], check=True, timeout=120)
