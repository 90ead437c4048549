"""Arrow's text in chunks, which together may hold more than the 2 GB of one array."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from jaxsmooth._frames.data.columns import read_column


@pytest.mark.parametrize("dtype", [pa.string(), pa.binary(), pa.large_string(), pa.string_view()])
def test_chunks_read_as_their_rows(dtype):
    rows = [None, None, "b", "a", None, "c", "a", "d"]
    whole = pa.array(rows, dtype)
    column = read_column(pa.chunked_array([whole[:2], whole[2:2], whole[2:5], whole[5:]]), "g")
    assert np.where(column.missing, None, column.labels[column.values]).tolist() == rows


@pytest.mark.parametrize(
    ("dtype", "wrap"),
    [
        (pa.string(), lambda chunks: chunks),
        pytest.param(pa.binary(), pd.arrays.ArrowExtensionArray, marks=pytest.mark.slow),
    ],
)
def test_more_than_two_gigabytes(dtype, wrap):
    labels = [letter * 2**20 for letter in "abc"]
    chunks = pa.chunked_array([pa.array(labels, dtype)] * 700)  # all in the same memory
    assert chunks.nbytes > 2**31
    column = read_column(wrap(chunks), "g")
    assert column.labels.tolist() == labels
    assert column.values.tolist() == [0, 1, 2] * 700
