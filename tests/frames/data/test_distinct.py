from contextlib import closing

import numpy as np
import pytest

from jaxsmooth._frames.data import distinct
from jaxsmooth._model.bases.knots import place_knots


@pytest.mark.parametrize("seed", range(12))
def test_knots_of_a_stream_are_those_of_the_whole(seed, monkeypatch):
    monkeypatch.setattr(distinct, "HELD", 200)
    rng = np.random.default_rng(seed)
    x = rng.integers(0, [40, 700, 10**6][seed % 3], 5000) + 1e-9 * rng.integers(0, 3, 5000)
    x = np.sort(x) if seed % 2 else x
    with closing(distinct.Distinct()) as stream:
        for piece in np.split(x, np.unique(rng.integers(1, 5000, 40))):
            stream.add(piece)
        count = stream.count()
        assert count == len(np.unique(np.floor(x)))
        np.testing.assert_array_equal(stream.evenly_ranked(count, 25), place_knots(x, True, 25))
