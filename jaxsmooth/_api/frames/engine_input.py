"""Builds the design and the rows that `fit_design` takes, if they fit in memory."""

from collections.abc import Callable, Iterator
from functools import partial

from jaxsmooth._api.frames.noise_notes import check_series
from jaxsmooth._backend.memory import check_bytes, check_parameters, least_bytes
from jaxsmooth._backend.progress import attended
from jaxsmooth._backend.threads import one_blas_thread
from jaxsmooth._fit.fitting import HEAVY
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.building import least_columns
from jaxsmooth._frames.spec.groups import group_codes, parents
from jaxsmooth._frames.spec.noise import noise_model, variance_inputs
from jaxsmooth._frames.spec.sources import Batched, InMemory
from jaxsmooth._frames.spec.spec import RowReader, Spec
from jaxsmooth._model.bases.term import Basis
from jaxsmooth._model.design import Design, Rows
from jaxsmooth._model.nesting import make_design
from jaxsmooth._model.noise.covariance import Noise, NoiseRows
from jaxsmooth._model.params import Params
from jaxsmooth._solve.products.chunks import Source


def _check_slopes(spec: Spec, n: int) -> None:
    """A random slope on a factor spells out its columns for every row, and then joins them."""
    count = sum(len(effect.center) for effect in spec.effects if effect.center is not None)
    needs_rows = spec.family is not None or (spec.noise is not None and spec.noise.time is not None)
    remedy = "Use fewer." if needs_rows else "Pass the data in batches."
    check_bytes(16.0 * n * count, f"Its random slopes have {count:,} columns. {remedy}")


@one_blas_thread()
def _design(
    spec: Spec,
    read_rows: RowReader,
    tuned: bool,
    progress: bool | None,
    noise: Noise | None,
    holds_series: Callable[[int], bool],
) -> Design:
    def bases() -> tuple[Basis, ...]:
        return tuple(encoding.basis(spec, margin) for margin in spec.margins)

    def check_memory(needed: float, columns: int) -> None:
        advice = f"It has {columns:,} dense columns. Use fewer knots, as in s(x, k=50)"
        if spec.effects:
            sizes = (f"{effect.name} has {effect.n_groups:,} groups" for effect in spec.effects)
            advice += f", or smaller or fewer crossed random effects ({', '.join(sizes)})"
        advice += "."
        if spec.effects and noise and noise.spacing:
            advice += (
                " With ar1, an effect is dense unless each series lies within one of its groups."
            )
        check_bytes(needed, advice)

    groupings = tuple(encoding.grouping(spec, effect) for effect in spec.effects)
    columns = least_columns(spec)
    shapes = [(grouping.n_groups, grouping.width) for grouping in groupings]
    check_memory(least_bytes(columns, shapes), columns)
    if tuned:
        check_parameters(sum(sum(grouping.counts) for grouping in groupings))
    if any(margin.knots is not None and len(margin.knots) >= HEAVY for margin in spec.margins):
        built = attended("Building bases", bases, progress, True)
    else:
        built = bases()
    design = make_design(
        built,
        tuple(part.margins for part in spec.parts),
        groupings,
        partial(parents, spec, read_rows),
        constant=spec.intercept,
        noise=noise,
        holds_series=holds_series,
    )
    design = encoding.completed(spec, design)
    check_memory(design.bytes_needed(sparse=True), design.n_dense)
    return design


def engine_input(
    spec: Spec, source: InMemory | Batched, params: Params | None, progress: bool | None
) -> tuple[Design, Source]:
    values = positions = noise = noise_rows = None
    if isinstance(source, InMemory):
        values = source.values
        positions = source.positions
        _check_slopes(spec, values.n)
    if spec.noise is not None:
        noise, noise_rows = noise_model(spec, values, positions)
        check_series(spec, noise, params)

    def holds_series(index: int) -> bool:
        """Whether each series of the noise lies within one group of this effect."""
        assert values is not None and noise_rows is not None and noise_rows.series is not None
        codes = group_codes(spec.effects[index], spec.levels, values)
        return bool((codes[noise_rows.series.previous] == codes).all())

    def batches() -> Iterator[Rows]:
        for batch in source.read_rows():
            rows = encoding.rows(spec, batch)
            if spec.noise is not None:
                rows = rows._replace(noise=NoiseRows(None, variance_inputs(spec.noise, batch)))
            yield rows

    design = _design(spec, source.read_rows, params is None, progress, noise, holds_series)
    if values is None:
        return design, batches
    return design, encoding.rows(spec, values)._replace(noise=noise_rows)
