"""From the scale of the link to that of the response."""

from collections.abc import Sequence
from itertools import starmap

import numpy as np

from jaxsmooth._backend.checks import choice
from jaxsmooth._frames.spec.spec import Number, Spec
from jaxsmooth._model.families.links import SCALES, mean_at
from jaxsmooth._post.inference.intervals import Linear


def link_for(spec: Spec, scale: str = "response") -> str:
    """The link whose inverse leads to this scale."""
    plain = choice(scale, "scale", SCALES) == "link"
    return "identity" if plain or spec.family is None else spec.family.link


def _per(name: str, offset: Number) -> str:
    if offset.steps and offset.steps[-1].op == "log" and name.startswith("log("):
        return f" / {name.removeprefix('log')}"
    return f" / {offset.column}" if offset.call == "log" else f" / exp({name})"


def _less(name: str, offset: Number) -> str:
    return f" - ({name})" if offset.steps and offset.steps[-1].op in ("+", "-") else f" - {name}"


def quantity_name(spec: Spec, link: str) -> str:
    """What a curve shows, once the inverse of this link is applied. Offsets are left out."""
    family, name = spec.family, spec.response
    offsets = [(offset, spec.numbers[offset]) for offset in spec.offsets]
    if family is not None:
        binary = family.labels and f"P({name} = {family.labels[1]})"
        name = binary or f"{'share of' if family.trials else 'mean'} {name}"
        if link != "identity":
            return name + (
                "".join(starmap(_per, offsets)) if link == "log" else " at offset 0" * bool(offsets)
            )
        name = f"{family.link}({name})"
    return name + "".join(starmap(_less, offsets))


def through_link(link: str, found: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
    """From the estimates, standard errors and limits of eta to those of the mean."""
    eta, se, lower, upper = found
    fit, lower, upper = (np.asarray(mean_at(link, own)) for own in (eta, lower, upper))
    return fit, se * np.asarray(mean_at(link, eta, 1)), lower, upper


def mean_derivative(link: str, orders: Sequence[Linear]) -> Linear:
    """From eta and its derivatives, the mean's last one, made linear in the coefficients."""
    eta, slope, *bend = (own.mean for own in orders)
    first, second, third = (mean_at(link, eta, order) for order in (1, 2, 3))
    if bend:
        value = second * slope**2 + first * bend[0]
        shares = [third * slope**2 + second * bend[0], 2 * second * slope, first]
    else:
        value, shares = first * slope, [second * slope, first]
    pairs = list(zip(orders, shares, strict=True))
    loadings, *others = (own.loadings.scaled(share) for own, share in pairs)
    columns = sum(own.columns * share[:, None] for own, share in pairs)
    return Linear(value, sum(others, loadings), np.asarray(columns))
