from contextlib import closing

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxsmooth._backend.ties import TIE, distinct_values
from jaxsmooth._frames.data.distinct import Distinct
from jaxsmooth._model.bases.knots import place_knots


def from_a_stream(x):
    with closing(Distinct()) as stream:
        stream.add(x[::2]), stream.add(x[1::2])
        return stream.evenly_ranked(stream.count(), stream.count())


def from_arrays(x):
    return np.unique(place_knots(x, True, len(x)))


WAYS = [distinct_values, from_a_stream, from_arrays, lambda x: from_arrays(jax.numpy.asarray(x))]


@pytest.mark.parametrize("way", WAYS)
def test_of_a_run_of_near_ties_the_lowest_counts(way):
    x = np.array([0, 0.5 * TIE, 1.25 * TIE, 0.5, 0.5 + 1.5 * TIE, 1, 1])
    assert_array_equal(way(x[::-1]), x[[0, 3, 4, 5]])


@pytest.mark.parametrize("way", WAYS)
def test_a_gap_of_one_bit_counts_if_it_exceeds_the_tolerance(way):
    """Added to 2^27, the tolerance would round up to that gap."""
    gap = np.spacing(2.0**27)
    x = 2.0**27 + np.array([0, gap, 0.75 * gap / TIE])
    assert_array_equal(way(x), x)
