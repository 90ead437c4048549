"""The families that have names."""

from jaxsmooth._model.families.binomial import BinomialFamily
from jaxsmooth._model.families.counts import NegativeBinomialFamily, PoissonFamily
from jaxsmooth._model.families.family import Family
from jaxsmooth._model.families.gamma import GammaFamily
from jaxsmooth._model.families.links import BINOMIAL_LINKS

# By name and by link; the first link is the default.
FAMILIES: dict[str, dict[str, Family]] = {
    "binomial": {link: BinomialFamily(link) for link in BINOMIAL_LINKS},
    "poisson": {"log": PoissonFamily()},
    "negative_binomial": {"log": NegativeBinomialFamily()},
    "gamma": {"log": GammaFamily()},
}
