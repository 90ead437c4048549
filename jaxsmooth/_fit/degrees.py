"""Fits in which some lambdas follow from fixed degrees of freedom. For NumPy arrays only.

A piece's edf depends on the other parameters, and those are tuned at its lambda. So the two are
found in turn, until they agree. All steps are in the log variances of the held pieces, which are
the logs of their squared covariance parameters.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.linalg import diagonal_of, eigh, inverse_cholesky
from jaxsmooth._backend.types import Array, Tree
from jaxsmooth._fit.space.ranges import smooth_range
from jaxsmooth._fit.status import Status
from jaxsmooth._model.design import Design, Hold, piece_spans
from jaxsmooth._model.params import Params
from jaxsmooth._solve.equations.elimination import eliminated
from jaxsmooth._solve.equations.estimates import Estimates
from jaxsmooth._solve.equations.system import System, build_system
from jaxsmooth._solve.products.cross_products import CrossProducts
from jaxsmooth._solve.products.spectrum import piece_spectrum

_SOLVED = 1e-8  # the error in the edf at which Newton's steps end
_SETTLED = 1e-5  # and that in one curve's edf at which the rounds end
_CLOSE = 1e-3  # a larger one than this is more than rounding or a search's tolerance explains
_MOST_STEPS = 100
_MOST_ROUNDS = 15
_LONGEST = 4.0  # step in a log variance
_MOST_GAIN = 20.0  # by which Broyden's update may lengthen a round's step

_Held = Annotated[np.ndarray, "held"]


class UnreachableError(ValueError):
    """The data cannot give a smooth its df. `basis` is its position in the design."""

    basis: int


class _Goals(NamedTuple):
    """For each held piece: its basis, the number of its curves, and the edf of all their bends."""

    bases: list[int]
    curves: _Held
    edf: _Held

    @classmethod
    def of(cls, design: Design) -> "_Goals":
        pieces = [piece for piece, held in zip(design.pieces, design.held, strict=True) if held]
        bases = [design.margins(piece, True)[0] for piece in pieces]
        others = ([design.bases[i].n_unpenalized for i in design.margins(p, False)] for p in pieces)
        curves = np.array([math.prod(sizes) for sizes in others], float)
        bends = [(design.fixed_df[i] or 0.0) - design.bases[i].n_unpenalized for i in bases]
        return cls(bases, curves, curves * bends)


def held_edf(design: Design) -> float:
    """What the held pieces add to tr A."""
    return float(_Goals.of(design).edf.sum())


class _Point(NamedTuple):
    """`log det M - goals @ logs`, which is convex in the log variances, with the edf as slopes."""

    logs: _Held
    value: float
    excess: _Held  # of the edf over its goal
    hessian: Annotated[np.ndarray, "held held"]
    miss: float  # the largest excess of one curve


def _with_logs(design: Design, cov_params: Array, logs: _Held) -> np.ndarray:
    cov_params = np.array(cov_params)
    cov_params[np.flatnonzero(design.held)] = np.exp(logs / 2)
    return cov_params


def _point(design: Design, system: System, cov_params: Array, logs: _Held) -> _Point:
    goals = _Goals.of(design)
    whitener = inverse_cholesky(eliminated(system, _with_logs(design, cov_params, logs))[1])
    spans = zip(piece_spans(design), design.held, strict=True)
    blocks = [whitener[:, span] for span, held in spans if held]
    remaining = np.array([(block**2).sum() for block in blocks])  # of the prior's variance
    excess = [block.shape[1] for block in blocks] - remaining - goals.edf
    overlaps = [[((a.T @ b) ** 2).sum() for a in blocks] for b in blocks]
    value = -2 * np.log(diagonal_of(whitener)).sum() - goals.edf @ logs
    miss = np.abs(excess / goals.curves).max()
    return _Point(logs, value, excess, np.diag(remaining) - overlaps, miss)


def _log_range(design: Design, cross_products: CrossProducts) -> tuple[_Held, _Held]:
    """Where each held piece begins to count, and where rounding error ends its range."""
    spectra = (piece_spectrum(design, cross_products, int(i)) for i in np.flatnonzero(design.held))
    unit, upper, _ = np.array(
        [smooth_range(spectrum, cross_products.pilot.n, False) for spectrum in spectra]
    ).T
    return 2 * np.log(unit), 2 * np.log(unit * np.cosh(upper))


def _unreachable(design: Design, point: _Point) -> UnreachableError:
    goals = _Goals.of(design)
    short = np.nan_to_num(point.excess / goals.curves)
    index = int(short.argmin())
    basis = goals.bases[index]
    several = goals.curves[index] > 1
    df = design.fixed_df[basis] or 0.0
    who = "its average curve" if several else "the curve"
    where = " in some level" if several else ""
    error = UnreachableError(
        f"df={df:g} is more than these data can give: without a penalty, {who} has only "
        f"{df + short[index]:.2f}. There are too few distinct values{where}, or other terms "
        "already span the same shapes. Lower df."
    )
    error.basis = basis
    return error


def _solved(
    design: Design, cross_products: CrossProducts, cov_params: Array
) -> tuple[_Point, _Point]:
    """The point at these parameters, and that at which the held ones have met their goals.

    Held parameters of zero stand for no guess. Newton's steps are halved until they gain.
    """
    system = build_system(design, cross_products)
    lowest, highest = _log_range(design, cross_products)
    given = np.asarray(cov_params)[np.flatnonzero(design.held)]
    first = best = _point(
        design, system, cov_params, np.where(given > 0, 2 * np.log(given), lowest)
    )
    share = 1.0
    for _ in range(_MOST_STEPS):
        movable = (best.logs < highest) | (best.excess > 0)
        if not (np.abs(best.excess * movable).max() > _SOLVED and share > 1e-3):
            break
        curvature, vectors = eigh(
            np.where(movable & movable[:, None], best.hessian, np.eye(len(movable)))
        )
        step = -vectors @ (best.excess * movable @ vectors / np.maximum(curvature, 1e-12))
        step *= share * min(_LONGEST / np.abs(step).max(), 1.0)
        tried = _point(design, system, cov_params, np.minimum(best.logs + step, highest))
        gains = tried.value < best.value or tried.miss < best.miss / 2
        if gains:
            best = tried
        share = 1.0 if gains else share / 2
    if not best.miss < _CLOSE:
        raise _unreachable(design, best)
    return first, best


def _failed(estimates: Estimates) -> bool:
    return not np.isfinite(estimates.edf)


def _agreed(fit_at: Callable[[_Held], Estimates], logs: _Held) -> tuple[Estimates, _Point]:
    """The fit whose edf is nearest the goals, and its point. Broyden's update speeds the rounds."""
    gain = np.eye(len(logs))
    last = None
    nearest = None
    for _ in range(_MOST_ROUNDS):
        estimates = fit_at(logs)
        if _failed(estimates):
            return nearest or (estimates, _Point(logs, np.nan, logs, gain, np.nan))
        here, there = _solved(estimates.design, estimates.moments, estimates.roots)
        if nearest is None or here.miss < nearest[1].miss:
            nearest = estimates, here
        if here.miss < _SETTLED:
            break
        wanted = there.logs - here.logs
        if last is not None:
            step = logs - last[0]
            change = last[1] - wanted
            gain = gain + np.outer(step - gain @ change, change) / (change @ change)
        step = gain @ wanted
        size = np.abs(wanted).max()
        if not step @ wanted > 0:  # the goal recedes as it is approached
            gain = 2 * np.eye(len(logs))
            step = gain @ wanted
        longest = min(_MOST_GAIN * size, max(size, _LONGEST))
        last = (logs, wanted)
        logs = logs + step * min(longest / np.abs(step).max(), 1.0)
    assert nearest is not None
    return nearest


def require_host(*arguments: Tree) -> None:
    if namespace(*arguments) is not np:
        raise ValueError("A smooth with df= cannot be tuned on JAX arrays, as under jit or vmap.")


def with_fixed_df(
    design: Design,
    cross_products: CrossProducts,
    tuned_at: Callable[[Hold], Estimates],
    solved_at: Callable[[Params], Estimates],
) -> Estimates:
    """The tuned fit in which the held pieces have their edf. The cross products give a start.

    `tuned_at` tunes the other parameters under a hold, and `solved_at` tunes nothing.

    Where the data want far more df, a likelihood gets them back at any lambda by taking phi towards
    1, and no lambda agrees with its minimum. Lambda is then held against one step's own noise. If
    the minimum still jumps just where the two would agree, the edf is met at the other parameters
    of the nearest one, and the status says so.
    """
    zeros = np.zeros(design.n_params)
    start = _solved(design, cross_products, zeros)[1].logs

    def rounds(stepwise: bool) -> tuple[Estimates, _Point]:
        return _agreed(
            lambda logs: tuned_at(Hold(_with_logs(design, zeros, logs), stepwise)), start
        )

    tuned, point = rounds(False)
    if point.miss > _CLOSE and design.counts.correlation_length:
        tuned, point = rounds(True)
    tuned = dataclasses.replace(tuned, design=dataclasses.replace(tuned.design, hold=None))
    if not point.miss >= _SETTLED:
        return tuned

    def shifted_to(logs: _Held) -> Estimates:
        log_lambda = np.array(tuned.params.log_lambda)
        log_lambda[design.held] -= logs - point.logs
        return solved_at(dataclasses.replace(tuned.params, log_lambda=log_lambda))

    exact = _agreed(shifted_to, point.logs)[0]
    if _failed(exact):
        return exact
    kept = {name: getattr(tuned, name) for name in ("limits", "identified", "status", "converged")}
    if point.miss > _CLOSE:  # separation is the usual cause, and says more
        separated = Status.SEPARATED in (tuned.status, exact.status)
        status = Status.SEPARATED if separated else Status.NOT_CONVERGED
        kept |= {"status": np.asarray(int(status)), "converged": np.zeros((), bool)}
    return dataclasses.replace(exact, **kept)
