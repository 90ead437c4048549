"""Results on the scale of the response, from those on the scale of the link.

The mean is `h(eta)`, where h is the inverse link. The limits of an interval are mapped through h,
and standard errors follow the delta method. A Gaussian fit has the identity link.
"""

from collections.abc import Sequence
from itertools import starmap

import numpy as np

from jaxsmooth._backend.checks import choice
from jaxsmooth._frames.spec.spec import Number, Spec
from jaxsmooth._model.families.links import SCALES, mean_at
from jaxsmooth._post.inference.intervals import Linear


def link_for(spec: Spec, scale: str = "response") -> str:
    """The link whose inverse takes eta to the scale that the user asks for."""
    if choice(scale, "scale", SCALES) == "link" or spec.family is None:
        return "identity"
    return spec.family.link


def _offset_as_divisor(name: str, offset: Number) -> str:
    """Under a log link, leaving out `offset(log(t))` turns a mean into a rate, "/ t"."""
    if offset.steps and offset.steps[-1].op == "log" and name.startswith("log("):
        return f" / {name.removeprefix('log')}"
    if offset.call == "log":
        return f" / {offset.column}"
    return f" / exp({name})"


def _offset_subtracted(name: str, offset: Number) -> str:
    if offset.steps and offset.steps[-1].op in ("+", "-"):
        return f" - ({name})"
    return f" - {name}"


def _mean_name(spec: Spec) -> str:
    if spec.family is None:
        return spec.response
    if spec.family.labels:
        return f"P({spec.response} = {spec.family.labels[1]})"
    if spec.family.trials:
        return f"share of {spec.response}"
    return f"mean {spec.response}"


def quantity_name(spec: Spec, link: str) -> str:
    """Say what a curve shows, once the inverse of this link is applied to it.

    Curves leave offsets out, and the name shows that.
    """
    name = _mean_name(spec)
    offsets = [(offset, spec.numbers[offset]) for offset in spec.offsets]
    if link == "log":
        return name + "".join(starmap(_offset_as_divisor, offsets))
    if link != "identity":
        return f"{name} at offset 0" if offsets else name
    if spec.family is not None:
        name = f"{spec.family.link}({name})"
    return name + "".join(starmap(_offset_subtracted, offsets))


def through_link(link: str, of_eta: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
    """Turn the estimates, standard errors and limits of eta into those of the mean."""
    eta, se, lower, upper = of_eta
    mean, lower, upper = (np.asarray(mean_at(link, values)) for values in (eta, lower, upper))
    return mean, se * np.asarray(mean_at(link, eta, 1)), lower, upper


def mean_derivative(link: str, orders: Sequence[Linear]) -> Linear:
    """The first or second derivative of the mean along a curve, linearised in the coefficients.

    `orders` holds eta, eta' and perhaps eta''. By the chain rule the first derivative is `h' eta'`,
    and the second is `h'' eta'^2 + h' eta''`. The delta method then weights each of the `orders`
    by the partial derivative of that expression in it.
    """
    eta = orders[0].mean
    slope = orders[1].mean
    h1, h2, h3 = (mean_at(link, eta, order) for order in (1, 2, 3))
    if len(orders) == 2:
        value = h1 * slope
        partials = [h2 * slope, h1]
    else:
        curvature = orders[2].mean
        value = h2 * slope**2 + h1 * curvature
        partials = [h3 * slope**2 + h2 * curvature, 2 * h2 * slope, h1]
    pairs = list(zip(orders, partials, strict=True))
    loadings = [linear.loadings.scaled(partial) for linear, partial in pairs]
    columns = sum(linear.columns * partial[:, None] for linear, partial in pairs)
    return Linear(value, sum(loadings[1:], loadings[0]), np.asarray(columns))
