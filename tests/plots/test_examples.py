import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def run(script, monkeypatch, capsys, *arguments):
    monkeypatch.setattr(sys, "argv", [script, *arguments])
    runpy.run_path(str(ROOT / script), run_name="__main__")
    return capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("growth_curves", "578 used"),
        ("exponential_spline", r"(?s)theta of s\(Time\) is 0\.0.*subject variance = "),
        ("treatment_curves", r"(?s)s\(Time\):Diet +2\.00 +inf.*subject variance = "),
    ],
)
def test_examples_print_and_draw(name, expected, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert re.search(expected, run(f"examples/{name}.py", monkeypatch, capsys))
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_intervals_cover_in_simulation(monkeypatch, capsys):
    table = run("benchmarks/coverage.py", monkeypatch, capsys, "--replicates", "20")
    (row,) = (line for line in table.splitlines() if "new observation" in line)
    assert all(92 < float(cell) < 98 for cell in row.split("|")[2:-2])
