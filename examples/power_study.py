"""The power of a two-arm trial to show that the arms' curves differ, by the number of subjects.

    python examples/power_study.py [--trials 1000] [--out power_study.png]

Each subject has six visits, at irregular times x. The outcome follows a curve in time, shifted by
the subject's own level. The treatment adds a bump that comes and goes. Every simulated trial is
tuned by REML, and gets the test of `s(x):arm` that `js.fit` would give it.

For trials that differ in their times too, see `solution.tests()` in docs/many.md.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jaxsmooth as js

VISITS = 6
SUBJECT_SD = 0.5
NOISE_SD = 0.5
SUBJECTS = (10, 20, 40, 80)  # in both arms together
BUMPS = np.array([0.0, 0.3, 0.6])  # the treatment's largest effect
LEVEL = 0.05


def p_values(subjects: int, trials: int) -> np.ndarray:
    """Those of `s(x):arm`, as bumps by trials. All the trials share their times."""
    rng = np.random.default_rng(subjects)
    subject = np.repeat(np.arange(subjects), VISITS)
    treated = subject % 2
    visit = np.tile(np.arange(VISITS), subjects)
    x = (visit + rng.uniform(size=len(subject))) / VISITS
    design = {"x": x, "arm": np.where(treated, "treated", "control"), "subject": subject}

    bumps = np.repeat(BUMPS, trials)
    y = np.sin(5 * x)[:, None] + np.outer(treated * np.sin(np.pi * x), bumps)
    y += rng.normal(0, SUBJECT_SD, (subjects, len(bumps)))[subject]
    y += rng.normal(0, NOISE_SD, y.shape)

    tests = js.fit_many("~ s(x, k=10) * arm + (1 | subject)", design, y).tests()
    return tests.p[:, tests.terms.index("s(x):arm")].reshape(len(BUMPS), trials)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=1000, help="for each size and each bump")
    parser.add_argument("--out", type=Path, default=Path("power_study.png"))
    options = parser.parse_args()

    start = time.perf_counter()
    p = np.array([p_values(subjects, options.trials) for subjects in SUBJECTS])
    print(f"{p.size:,} trials in {time.perf_counter() - start:.0f} s; {np.isnan(p).sum()} failed.")
    power = (p < LEVEL).mean(2)
    print("subjects", *(f"  bump {bump}" for bump in BUMPS), sep="")
    for subjects, row in zip(SUBJECTS, power, strict=True):
        print(f"{subjects:8}", *(f"{share:10.3f}" for share in row), sep="")

    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.subplots()
    margins = 2 * np.sqrt(power * (1 - power) / options.trials)
    for bump, shares, margin in zip(BUMPS, power.T, margins.T, strict=True):
        ax.errorbar(SUBJECTS, shares, margin, marker="o", label=f"bump of {bump}")
    ax.axhline(LEVEL, color="gray", linestyle=":")
    ax.set(xlabel="Subjects", ylabel="Power of the 5% test of s(x):arm", ylim=(0, 1.02))
    ax.legend()
    options.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out)
    print(f"Saved {options.out}")


if __name__ == "__main__":
    main()
