import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]


def run(script, monkeypatch, capsys, *arguments):
    monkeypatch.setattr(sys, "argv", [script, *arguments])
    monkeypatch.syspath_prepend((ROOT / script).parent)  # as the interpreter does for a script
    runpy.run_path(str(ROOT / script), run_name="__main__")
    return capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("growth_curves", "578 used"),
        ("exponential_spline", r"(?s)theta of s\(Time\) is 0\.0.*subject variance = "),
        ("ozone_screen", r"(?s)576 responses, 576 converged.*s\(month\) +576"),
        ("treatment_curves", r"(?s)s\(Time\):Diet +2\.00 +inf.*subject variance = "),
    ],
)
def test_examples_print_and_draw(name, expected, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert re.search(expected, run(f"examples/{name}.py", monkeypatch, capsys))
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_intervals_cover_in_simulation(monkeypatch, capsys):
    table = run("benchmarks/interval_coverage.py", monkeypatch, capsys, "--replicates", "20")
    default, full = (line for line in table.splitlines() if "new observation" in line)
    assert all(92 < float(cell) < 98 for row in (default, full) for cell in row.split("|")[2:-2])


@pytest.mark.slow
def test_a_float32_network_learns_through_the_smoother(monkeypatch, capsys, x64_off):
    pytest.importorskip("flax", reason="needs the extra .[flax]")
    printed = run("examples/flax_model.py", monkeypatch, capsys)
    assert "The error is in float32." in printed
    errors = [float(value) for value in re.findall(r"held-out error (\S+)", printed)]
    assert errors[0] > 1 and errors[-1] < 0.08


@pytest.mark.slow
def test_the_simulation_study_prints_and_draws(tmp_path):
    script = [sys.executable, ROOT / "examples/simulation_study.py", "--out", tmp_path]
    printed = subprocess.check_output(script, text=True, timeout=600)
    highest = [float(value) for value in re.findall(r"highest efficacy (\S+); 0 fits", printed)]
    assert len(highest) == 3 and max(highest) <= 1
    assert len(list(tmp_path.glob("figure_[1-5].png"))) == 5


def test_a_censored_likelihood_recovers_the_curve(monkeypatch, capsys):
    printed = run("examples/censored_response.py", monkeypatch, capsys)
    careful, naive = map(float, re.findall(r"error of the curve (\S+), .*OK", printed))
    assert careful < 0.1 < 0.25 < naive


def test_the_power_study_keeps_its_level_and_gains_power(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    printed = run("examples/power_study.py", monkeypatch, capsys, "--trials", "100")
    _, null, _, power = np.loadtxt(printed.splitlines()[2:-1]).T
    assert "; 0 failed" in printed
    assert abs(null.mean() - 0.05) < 3 * (0.05 * 0.95 / 400) ** 0.5
    assert power[0] < 0.3 and power[-1] > 0.7
    assert (tmp_path / "power_study.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_comparison_for_a_gpu_runs_on_a_cpu():
    script = Path(__file__).parents[1] / "benchmarks/gpu/compare.py"
    options = ["--platform", "cpu", "--scale", "0.01", "batch", "fit_rows_ar1"]
    table = subprocess.check_output([sys.executable, script, *options], text=True, timeout=300)
    assert "| 0 of 10 |" in table and "| 0 of 1 |" in table
