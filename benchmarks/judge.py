"""Turn measurements into verdicts: do the fits agree, and are the targets met?"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from measure import Result
from workloads import Check, Run, Target

# A criterion can have several minima, so two right optimisers part on a few small data sets.
STRAY_SHARE = 0.1

Results = dict[Run, Result]


@dataclass(frozen=True)
class Agreement:
    run: str
    reference: str
    limit: float
    verdict: Literal["agree", "DISAGREE", "not checked"]
    median: float | None = None
    worst: float | None = None
    beyond_limit: int = 0
    fits: int = 0


@dataclass(frozen=True)
class Ratio:
    name: str
    unit: str
    value: float | None
    lower_bound: bool
    at_least: float | None
    at_most: float | None
    aim: float | None
    verdict: Literal["met", "MISSED", "undecided", "not measured", ""]


def agreement(check: Check, results: Results) -> Agreement:
    label = f"{check.model}: {check.run.label}" if check.model else check.run.label
    head = (label, check.reference.label, check.limit)
    other = results[check.run]
    reference = results[check.reference]
    if other.fitted is None or reference.fitted is None or reference.sigma2 is None:
        return Agreement(*head, "not checked")
    fitted, expected, sigma2 = (
        np.fromfile(f"{path}.{check.model}" if check.model else path)
        for path in (other.fitted, reference.fitted, reference.sigma2)
    )
    if check.model and len(fitted) != len(expected):  # the two kept different rows
        return Agreement(*head, "DISAGREE")
    expected = expected.reshape(len(sigma2), -1)
    # A peer fits only the first replicates, and a streamed fit predicts only the first rows.
    fitted = fitted.reshape(-1, min(len(fitted), expected.shape[1]))
    fits, rows = fitted.shape
    distance = np.sqrt(np.mean((fitted - expected[:fits, :rows]) ** 2, axis=1) / sigma2[:fits])
    beyond = int(np.sum(~(distance <= check.limit)))
    agree = beyond <= STRAY_SHARE * fits and np.isfinite(distance).all()
    median = float(np.median(distance))
    worst = float(distance.max())
    return Agreement(*head, "agree" if agree else "DISAGREE", median, worst, beyond, fits)


def ratio(target: Target, results: Results) -> Ratio:
    def amount(run: Run) -> float | None:
        result = results[run]
        if target.quantity == "memory":
            return result.peak_bytes and result.peak_bytes / 1e9
        if target.quantity == "first call" and not run.is_peer:
            return result.first
        return result.seconds and result.seconds * run.scale

    name = f"{target.quantity}: {target.top.label}"
    unit = " GB"
    value = amount(target.top)
    if target.bottom is not None:
        name += f" / {target.bottom.label}"
        unit = "x"
        bottom = amount(target.bottom)
        value = value / bottom if value and bottom else None
    lower_bound = results[target.top].status == "timed out"
    if value is None:
        verdict = "not measured"
    elif target.at_least is not None and value >= target.at_least:
        verdict = "met"
    elif target.at_least is not None:
        verdict = "undecided" if lower_bound else "MISSED"
    elif target.at_most is not None:
        verdict = "met" if value <= target.at_most else "MISSED"
    else:
        verdict = ""
    limits = (target.at_least, target.at_most, target.aim)
    return Ratio(name, unit, value, lower_bound, *limits, verdict)
