"""The warning about a separated response, which names the terms at fault."""

from collections.abc import Iterator

import numpy as np

from jaxsmooth._data.text import listed
from jaxsmooth._equations.criteria import GCV, Criterion
from jaxsmooth._equations.estimates import Estimates
from jaxsmooth._equations.posterior import Posterior
from jaxsmooth._equations.status import Status
from jaxsmooth._inference.names import term_parts
from jaxsmooth._spec import encoding
from jaxsmooth._spec.spec import Spec, Values

_ROWS = 500  # of each kind are looked at: the highest, the lowest, and some of all
_VAST = 25.0  # a variance on the scale of the link


def _variances(spec: Spec, estimates: Estimates, values: Values) -> dict[str, float]:
    """The largest posterior variance of each term and random effect, on a sample of the rows."""
    order, design = np.argsort(estimates.fitted), estimates.design
    picked = np.concatenate([order[:_ROWS], order[-_ROWS:], order[:: 1 + values.n // _ROWS]])
    rows, posterior = encoding.rows(spec, values.take(np.unique(picked))), Posterior.of(estimates)
    found = {}
    for term, parts in term_parts(spec).items():
        columns = design.columns(rows.inputs, parts, len(rows.y))
        found[term] = float(posterior.loadings(columns).variance().max())
    for i, effect in enumerate(spec.effects):
        groups = [members if j == i else None for j, members in enumerate(rows.groups)]
        variance = posterior.loadings(0 * columns, groups).variance().max()
        found[f"the random effect of {effect.name}"] = float(variance)
    return found


def _empty_levels(spec: Spec, values: Values, terms: list[str]) -> Iterator[str]:
    assert spec.family is not None
    margins = (spec.margins[i] for part in spec.parts if part.term in terms for i in part.margins)
    y, kinds = values.numbers[spec.response], {}
    kinds["no events"] = y
    if spec.family.name == "binomial":
        kinds["only events"] = (values.numbers[spec.family.trials] if spec.family.trials else 1) - y
    for column in dict.fromkeys(m.variables[0] for m in margins if m.kind == "factor"):
        for kind, counts in kinds.items():
            empty = np.bincount(values.codes[column], counts) == 0
            if empty.any():
                yield f"There are {kind} where {column} is {listed(spec.levels[column][empty])}."


def separation_note(spec: Spec, estimates: Estimates, values: Values, criterion: Criterion) -> str:
    variances = _variances(spec, estimates, values)
    intercept = variances.pop("Intercept", -1.0)
    terms = [name for name, variance in variances.items() if variance > _VAST]
    if not terms:
        worst = max(variances, key=variances.__getitem__, default="Intercept")
        terms = ["Intercept" if intercept > variances.get(worst, 0.0) else worst]
    causes = _empty_levels(spec, values, terms)
    start = f"Separation: the estimates of {' and '.join(terms[:8])} cannot be trusted."
    note = " ".join([start, *causes, Status.SEPARATED.message])
    return note + ' GCV is led astray by it more than criterion="reml".' * isinstance(
        criterion, GCV
    )
