"""Checks the family of a `Model`, and puts the response into the form that the family takes."""

from collections.abc import Callable

from jaxsmooth._backend.arrays import namespace, stop_gradient
from jaxsmooth._backend.types import Array
from jaxsmooth._model.families.binomial import with_trials
from jaxsmooth._model.families.built_in import (
    GivenFamily,
    family_and_trials,
    require_family,
    with_checked_options,
)
from jaxsmooth._model.families.family import Family
from jaxsmooth._model.families.support import whole_counts


def checked_family(given: object, noisy: bool, y: Array | None) -> GivenFamily | None:
    """The family with its arrays as such, and a user's function traced for the rows of y."""
    if given is None:
        return None
    family = require_family(given)
    if noisy:
        raise ValueError("Model.noise describes Gaussian noise, so it cannot go with a family.")
    return with_checked_options(family, y)


def prepare_family(
    given: GivenFamily, y: Array, offset: Array | None, used: Array, mended: Callable[..., Array]
) -> tuple[Family, Array, Array | None]:
    """The family, and its response and offset.

    `mended(x, good, filler)` replaces the values that are not good or not in use.
    """
    xp = namespace(given, y, offset, used)
    family, trials = family_and_trials(given)
    if family.has_trials:
        y = with_trials(whole_counts(y, trials), whole_counts(trials))
    elif family.discrete:
        y = whole_counts(y)

    def filled(x: Array, good: Array) -> Array:
        """The filler is the value of a good row, since the family is sure to accept that."""
        first = xp.argmax(good & used)
        filler = xp.where(good[first], xp.asarray(x)[first], 1.0)
        return mended(x, good, stop_gradient(filler))

    if offset is not None:
        offset = filled(offset, xp.isfinite(offset))
    return family, filled(y, xp.asarray(family.accepts(y))), offset
