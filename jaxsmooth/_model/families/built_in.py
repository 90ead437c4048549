"""The families that have names, and how the public classes of the array API lead to them."""

from typing import TypeAlias

from jaxsmooth._backend.checks import as_real, choice
from jaxsmooth._backend.types import Array, Given
from jaxsmooth._model.families.binomial import Binomial, BinomialFamily
from jaxsmooth._model.families.counts import (
    NegativeBinomial,
    NegativeBinomialFamily,
    Poisson,
    PoissonFamily,
)
from jaxsmooth._model.families.custom import Likelihood, UserFamily, traced_family
from jaxsmooth._model.families.family import Family
from jaxsmooth._model.families.gamma import Gamma, GammaFamily
from jaxsmooth._model.families.links import BINOMIAL_LINKS

# By name, and then by link. The first link is the default.
FAMILIES: dict[str, dict[str, Family]] = {
    "binomial": {link: BinomialFamily(link) for link in BINOMIAL_LINKS},
    "poisson": {"log": PoissonFamily()},
    "negative_binomial": {"log": NegativeBinomialFamily()},
    "gamma": {"log": GammaFamily()},
}

# What `Model.family` may hold.
GivenFamily: TypeAlias = Binomial | Poisson | NegativeBinomial | Gamma | Likelihood | UserFamily

_NAMES = {
    Binomial: "binomial",
    Poisson: "poisson",
    NegativeBinomial: "negative_binomial",
    Gamma: "gamma",
}


def family_named(name: str, link: str | None = None) -> Family:
    """The family of a valid name and link. Without a link, it has its default."""
    by_link = FAMILIES[name]
    return by_link[link or next(iter(by_link))]


def given_family(name: str, link: str, trials: Given) -> GivenFamily:
    """What `Model.family` holds for a valid name and link."""
    public = next(public for public, its_name in _NAMES.items() if its_name == name)
    return Binomial(trials, link) if public is Binomial else public()


def names_with_trials() -> list[str]:
    return [name for name in FAMILIES if family_named(name).has_trials]


def overdispersed_names(family: Family) -> list[str]:
    """The names of the families that add a dispersion to this one."""
    return [name for name in FAMILIES if family_named(name).at_zero_dispersion == family.name]


def require_family(given: object) -> GivenFamily:
    if not isinstance(given, GivenFamily):
        classes = ", ".join(f"{public.__name__}()" for public in _NAMES)
        raise ValueError(
            f"Model.family must be {classes} or likelihood(f), not {given!r:.60}. Leave it out for "
            "a Gaussian response."
        )
    return given


def with_checked_options(given: GivenFamily, y: Array | None) -> GivenFamily:
    """The family with its trials as an array, or with a user's function traced for this y."""
    if isinstance(given, Likelihood):
        if y is None or y.ndim not in (1, 2):
            raise ValueError("With a likelihood, y must be a vector, or have a row for each.")
        return traced_family(given, y.shape[1:])
    if isinstance(given, Binomial):
        if y is not None and y.shape[1:] == (2,):
            raise ValueError(
                "y must be a vector of successes. Give their trials as Binomial(trials)."
            )
        trials = 1 if given.trials is None else given.trials
        return Binomial(as_real(trials, "trials"), choice(given.link, "link", BINOMIAL_LINKS))
    return given


def family_and_trials(given: GivenFamily) -> tuple[Family, Given]:
    """What a checked `Model.family` stands for. The trials are None unless the family has some."""
    if isinstance(given, UserFamily):
        return given, None
    name = _NAMES[type(given)]
    if isinstance(given, Binomial):
        return family_named(name, given.link), given.trials
    return family_named(name), None
