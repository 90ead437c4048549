"""The family of a model, as the engine's input."""

from collections.abc import Callable
from typing import TypeAlias

from jaxsmooth._backend.arrays import namespace, stop_gradient
from jaxsmooth._backend.checks import as_real, choice
from jaxsmooth._backend.types import Array
from jaxsmooth._model.families.binomial import Binomial, with_trials
from jaxsmooth._model.families.built_in import FAMILIES
from jaxsmooth._model.families.counts import (
    NegativeBinomial,
    Poisson,
)
from jaxsmooth._model.families.custom import Likelihood, OwnFamily, own_family
from jaxsmooth._model.families.family import Family, whole_counts
from jaxsmooth._model.families.gamma import Gamma
from jaxsmooth._model.families.links import BINOMIAL_LINKS

GivenFamily: TypeAlias = Binomial | Poisson | NegativeBinomial | Gamma | Likelihood | OwnFamily

_NAMES = {Poisson: "poisson", NegativeBinomial: "negative_binomial", Gamma: "gamma"}


def checked_family(given: object, noisy: bool, y: Array | None) -> GivenFamily | None:
    """The family with its arrays as such, and a user's function traced for the rows of y."""
    if given is None:
        return None
    if not isinstance(given, GivenFamily):
        raise ValueError(
            "Model.family must be Binomial(), Poisson(), NegativeBinomial(), Gamma() or "
            f"likelihood(f), not {given!r:.60}. Leave it out for a Gaussian response."
        )
    if noisy:
        raise ValueError("Model.noise describes Gaussian noise, so it cannot go with a family.")
    if isinstance(given, Likelihood):
        if y is None or y.ndim not in (1, 2):
            raise ValueError("With a likelihood, y must be a vector, or have a row for each.")
        return own_family(given, y.shape[1:])
    if isinstance(given, Binomial):
        if y is not None and y.shape[1:] == (2,):
            raise ValueError(
                "y must be a vector of successes. Give their trials as Binomial(trials)."
            )
        trials = as_real(1 if given.trials is None else given.trials, "trials")
        return Binomial(trials, choice(given.link, "link", BINOMIAL_LINKS))
    return given


def prepare_family(
    given: GivenFamily, y: Array, offset: Array | None, used: Array, mended: Callable[..., Array]
) -> tuple[Family, Array, Array | None]:
    """The family, and its response and offset.

    `mended(x, good, filler)` replaces the values that are not good or not in use.
    """
    xp = namespace(given, y, offset, used)
    if isinstance(given, Binomial):
        family = FAMILIES["binomial"][given.link]
        y = with_trials(whole_counts(y, given.trials), whole_counts(given.trials))
    else:
        family = given if isinstance(given, OwnFamily) else FAMILIES[_NAMES[type(given)]]["log"]
    if isinstance(given, Poisson | NegativeBinomial):
        y = whole_counts(y)

    def filled(x: Array, good: Array) -> Array:
        """Another row's value is one that the family can take."""
        first = xp.argmax(good & used)
        return mended(x, good, stop_gradient(xp.where(good[first], xp.asarray(x)[first], 1.0)))

    offset = None if offset is None else filled(offset, xp.isfinite(offset))
    return family, filled(y, xp.asarray(family.accepts(y))), offset
