"""From a `Spec` and its rows to a design and its source, if they fit in memory."""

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

    def check(needed: float, columns: int) -> None:
        groups = ", ".join(f"{own.name} has {own.n_groups:,} groups" for own in spec.effects)
        check_bytes(
            needed,
            f"It has {columns:,} dense columns. Use fewer knots, as in s(x, k=50)"
            + (f", or smaller or fewer crossed random effects ({groups})." if groups else ".")
            + " With ar1, an effect is dense unless each series lies within one of its groups."
            * bool(groups and noise and noise.spacing),
        )

    groupings = tuple(encoding.grouping(spec, effect) for effect in spec.effects)
    columns = least_columns(spec)
    check(least_bytes(columns, [(own.n_groups, own.width) for own in groupings]), columns)
    if tuned:
        check_parameters(sum(sum(own.counts) for own in groupings))
    heavy = any(m.knots is not None and len(m.knots) >= HEAVY for m in spec.margins)
    design = make_design(
        attended("Building bases", bases, progress, True) if heavy else bases(),
        tuple(part.margins for part in spec.parts),
        groupings,
        partial(parents, spec, read_rows),
        constant=spec.intercept,
        noise=noise,
        holds_series=holds_series,
    )
    design = encoding.completed(spec, design)
    check(design.bytes_needed(sparse=True), design.n_dense)
    return design


def engine_input(
    spec: Spec, source: InMemory | Batched, params: Params | None, progress: bool | None
) -> tuple[Design, Source]:
    values = positions = noise = noise_rows = None
    if isinstance(source, InMemory):
        values, positions = source.values, source.positions
        _check_slopes(spec, values.n)
    if spec.noise is not None:
        noise, noise_rows = noise_model(spec, values, positions)
        check_series(spec, noise, params)

    def holds_series(index: int) -> bool:
        assert values is not None and noise_rows is not None and noise_rows.series is not None
        codes = group_codes(spec.effects[index], spec.levels, values)
        return bool((codes[noise_rows.series.previous] == codes).all())

    def batches() -> Iterator[Rows]:
        for own in source.read_rows():
            inputs = NoiseRows(None, variance_inputs(spec.noise, own)) if spec.noise else None
            yield encoding.rows(spec, own)._replace(noise=inputs)

    design = _design(spec, source.read_rows, params is None, progress, noise, holds_series)
    if values is None:
        return design, batches
    return design, encoding.rows(spec, values)._replace(noise=noise_rows)
