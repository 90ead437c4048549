"""The families that have names."""

from jaxsmooth._families.binomial import BinomialFamily
from jaxsmooth._families.counts import NegativeBinomialFamily, PoissonFamily
from jaxsmooth._families.family import Family
from jaxsmooth._families.gamma import GammaFamily
from jaxsmooth._families.links import BINOMIAL_LINKS

# By name and by link; the first link is the default.
FAMILIES: dict[str, dict[str, Family]] = {
    "binomial": {link: BinomialFamily(link) for link in BINOMIAL_LINKS},
    "poisson": {"log": PoissonFamily()},
    "negative_binomial": {"log": NegativeBinomialFamily()},
    "gamma": {"log": GammaFamily()},
}
