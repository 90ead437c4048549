"""The noise terms of a model, as the engine's input."""

from collections.abc import Callable, Sequence

from jaxsmooth._backend.arrays import namespace, stop_gradient
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._model.noise.covariance import Noise, NoiseRows
from jaxsmooth._model.noise.series import link_rows
from jaxsmooth._model.noise.terms import Serial, Variance

GivenNoise = Sequence[Serial | Variance]


def serial_term(terms: GivenNoise) -> Serial | None:
    serials = [term for term in terms if isinstance(term, Serial)]
    if len(serials) > 1:
        raise ValueError("Model.noise can hold only one ar1.")
    return serials[0] if serials else None


def noise_vectors(terms: GivenNoise) -> dict[str, Array]:
    """The terms' arrays, under their names in messages."""
    vectors = {f"x of noise term {i}": t.x for i, t in enumerate(terms) if isinstance(t, Variance)}
    serial = serial_term(terms)
    if serial:
        vectors["t of ar1"] = serial.t
        if serial.codes is not None:
            vectors["the codes of ar1"] = serial.codes
    return vectors


def prepare_noise(
    terms: GivenNoise, used: Array, mended: Callable[..., Array]
) -> tuple[Noise, NoiseRows, Flag]:
    """The model, its rows, and whether no series has two rows at one time.

    `mended(x, good, filler)` replaces the values that are not good or not in use.
    """
    xp = namespace(terms, used)
    series = spacing = None
    valid: Flag = True
    serial = serial_term(terms)
    if serial:
        series, spacing, tied = link_rows(
            mended(serial.t, xp.isfinite(serial.t)), serial.codes, used
        )
        series = series._replace(gaps=xp.where(tied, 0.0, series.gaps))
        valid = ~tied.any()
    inputs = []
    variance_terms = []
    for term in terms:
        if isinstance(term, Variance):
            x = term.x
            count = term.n_levels
            good = xp.isfinite(x) if count is None else (x >= 0) & (x < count)
            # Another row's value gives a variance that cannot overflow.
            sample = stop_gradient(xp.where(good, x, 0)[xp.argmax(good & used)])
            inputs.append(mended(x, good, sample))
            variance_terms.append(term.without_rows(inputs[-1], used))
    return Noise.white(spacing, tuple(variance_terms)), NoiseRows(series, tuple(inputs)), valid
