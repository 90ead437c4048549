"""The families that have names."""

from jaxsmooth._families.binomial import BinomialFamily
from jaxsmooth._families.counts import NegativeBinomialFamily, PoissonFamily
from jaxsmooth._families.family import Family
from jaxsmooth._families.gamma import GammaFamily
from jaxsmooth._families.links import BINOMIAL_LINKS

_ALL = [
    *map(BinomialFamily, BINOMIAL_LINKS),
    PoissonFamily(),
    NegativeBinomialFamily(),
    GammaFamily(),
]

# By name and by link; the first link is the default.
FAMILIES: dict[str, dict[str, Family]] = {
    family.name: {own.link: own for own in _ALL if own.name == family.name} for family in _ALL
}
