"""Predictions and their errors at new rows. A row that is invalid gives NaN."""

import dataclasses
from collections.abc import Sequence
from enum import Enum, auto
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxsmooth._api.arrays.dispatch import run
from jaxsmooth._api.arrays.model import finite_rows, replace_rows
from jaxsmooth._api.arrays.precision import is_single, unrounded
from jaxsmooth._backend.arrays import namespace, safe_sqrt, stop_gradient
from jaxsmooth._backend.checks import as_codes, as_real, choice
from jaxsmooth._backend.memory import check_bytes
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._model.bases.parametric import FactorBasis
from jaxsmooth._model.design import Design
from jaxsmooth._model.effects.curves import GroupCurves
from jaxsmooth._model.effects.grouping import Effect, Groups, Membership
from jaxsmooth._model.families.links import SCALES, mean_at
from jaxsmooth._solve.equations.estimates import Estimates, values_at
from jaxsmooth._solve.equations.posterior import Posterior
from jaxsmooth._solve.identification.estimable import breaks_relations

NewEffects = Sequence[Effect | GroupCurves | None] | None


def screened(
    design: Design, inputs: Sequence[Array], groups: Groups
) -> tuple[list[Array], list[Membership | None], Flag, Flag]:
    """Safe inputs and members, and which rows have valid inputs and valid members."""
    safe_inputs = []
    safe_groups = []
    good_x: Flag = np.True_
    good_z: Flag = np.True_
    for basis, x in zip(design.bases, inputs, strict=True):
        good = finite_rows(x) & basis.accepts(x)
        safe_inputs.append(replace_rows(x, good))
        good_x = good_x & good
    for grouping, members in zip(design.groupings, groups, strict=True):
        if members is not None:
            good = members.codes < grouping.n_groups
            covariates = members.covariates
            if covariates is not None:
                good = good & finite_rows(covariates)
                covariates = replace_rows(covariates, good)
                if grouping.basis is not None:
                    covariates = grouping.basis.penalized(covariates[:, 0])
            members = Membership(replace_rows(members.codes, good), covariates, members.classes)
            good_z = good_z & good
        safe_groups.append(members)
    return safe_inputs, safe_groups, good_x, good_z


def determined(estimates: Estimates, inputs: Sequence[Array], n: int) -> Flag:
    """Which rows of safe inputs have a value that the data determine."""
    design = estimates.design
    if namespace(design) is np and not design.aliased.any():
        return np.True_
    design, pilot, inputs = stop_gradient((design, estimates.moments.pilot, inputs))
    return ~breaks_relations(design, pilot, design.unpenalized(inputs, n))


def without_nan(estimates: Estimates) -> tuple[Estimates, Array]:
    """The solution with zeros if it failed, and whether it did not.

    A failed fit predicts NaN, but NaN factors would spoil the gradient of a whole batch.
    """
    xp = namespace(estimates)
    good = ~xp.isnan(estimates.edf)
    numbers = {name: getattr(estimates, name) for name in ("coefficients", "effects", "sigma2")}
    numbers = jax.tree.map(lambda leaf: xp.where(good, leaf, 0.0), numbers)
    return dataclasses.replace(estimates, **numbers), good


def on_scale(estimates: Estimates, eta: Array, scale: str = "response", order: int = 0) -> Array:
    """The value at eta, or its derivative."""
    family = estimates.design.family
    return mean_at("identity" if family is None or scale == "link" else family.link, eta, order)


class Wanted(Enum):
    VALUES = auto()
    ERRORS = auto()
    COVARIANCE = auto()


def predicted(
    wanted: Wanted,
    scale: str,
    estimates: Estimates,
    inputs: Sequence[Array],
    groups: Groups,
    n: int = 1,
) -> Array:
    """`n` counts the rows only if there are neither inputs nor groups."""
    xp = namespace(estimates, inputs, groups)
    design = estimates.design
    inputs, groups, good_x, good_z = screened(design, inputs, groups)
    estimates, good = without_nan(estimates)
    n = next(map(len, jax.tree.leaves((inputs, groups))), n)
    good = good & good_x & good_z & determined(estimates, inputs, n)
    good = xp.broadcast_to(good, (n,))
    eta = values_at(estimates, inputs, groups, n)
    if wanted is Wanted.VALUES:
        return xp.where(good, on_scale(estimates, eta, scale), np.nan)
    for grouping, members in zip(design.groupings, groups, strict=True):
        if members is not None and grouping.n_classes > 1 and members.classes is None:
            good = good & (members.codes >= 0)  # a new group has no class, so no variance
    loadings = Posterior.of(estimates).loadings(design.columns(inputs, n=n), groups)
    slopes = on_scale(estimates, eta, scale, 1)
    if wanted is Wanted.ERRORS:
        return xp.where(good, safe_sqrt(loadings.variance()) * slopes, np.nan)
    covariance = loadings.scaled(slopes + np.zeros(n)).covariance()
    return xp.where(good & good[:, None], covariance, np.nan)


def _members(design: Design, effects: NewEffects) -> list[Membership | None]:
    """The new rows' members of each effect that the engine counts, or None to leave it out."""
    if effects is None:
        return [None] * len(design.groupings)
    # The groups' curves are given as one effect, but are two: a line, and then its bend.
    bent = [grouping.basis is not None for grouping in design.groupings] + [False]
    given = [(grouping, bent[i + 1]) for i, grouping in enumerate(design.groupings) if not bent[i]]
    if (
        not isinstance(effects, list | tuple)
        or len(effects) != len(given)
        or not all(isinstance(effect, Effect | GroupCurves | None) for effect in effects)
    ):
        raise ValueError(
            f"effects must be a list of the model's {len(given)} random effects on the "
            "new rows, such as [intercepts(codes, n_groups)], with None for any to leave out."
        )
    members: list[Membership | None] = []
    for i, (effect, (fitted, bends)) in enumerate(zip(effects, given, strict=True)):
        count = 2 if bends else 1
        if effect is None:
            members += [None] * count
            continue
        line = effect.line if isinstance(effect, GroupCurves) else effect
        columns = line.grouping.width, line.grouping.intercept, isinstance(effect, GroupCurves)
        if columns != (fitted.width, fitted.intercept, bends):
            raise ValueError(f"Effect {i} does not have the columns that it had in the model.")
        members += [line.members] * count
    return members


def predict_at(
    solution: Any, inputs: Sequence[ArrayLike], effects: NewEffects, scale: str, wanted: Wanted
) -> Array:
    design = solution.design
    scale = choice(scale, "scale", SCALES)
    if np.ndim(solution.edf):
        raise ValueError("This solution is a batch. Predict inside jax.vmap.")
    places = range(len(design.bases)) if solution.origin is None else solution.origin.outline.inputs
    if len(inputs) != len(set(places)):
        raise ValueError(
            f"The model's terms have {len(set(places))} inputs, but {len(inputs)} were given."
        )
    arrays = [
        (as_codes if isinstance(basis, FactorBasis) else as_real)(inputs[i], f"Input {i}")
        for i, basis in zip(places, design.bases, strict=True)
    ]
    groups = _members(design, effects)

    def at(arrays: list[Array]) -> Array:
        single = is_single(solution.edf)
        return run(predicted, (wanted, scale), unrounded(solution), arrays, groups, single=single)

    if arrays and effects is None and all(x.ndim == 0 for x in arrays):
        return at([x[None] for x in arrays]).squeeze()
    shapes = [x.shape[:1] for x in arrays] + [m.codes.shape for m in groups if m is not None]
    if len(set(shapes)) != 1 or not shapes[0]:
        raise ValueError(f"The inputs must have one entry for each new row, not shapes {shapes}.")
    for i, basis, x in zip(places, design.bases, arrays, strict=True):
        if x.shape[1:] not in basis.point_shapes:
            raise ValueError(
                f"Each row of input {i} must have shape {basis.point_shapes[0]}, not {x.shape[1:]}."
            )
    (n,) = shapes[0]
    if wanted is Wanted.COVARIANCE:
        check_bytes(32.0 * n * n, "Ask for fewer rows.", f"The covariance of {n:,} rows")
    return at(arrays)
