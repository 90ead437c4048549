"""Where text stands for numbers, the error shows the value that is at fault."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow.csv
import pytest

import jaxsmooth as js

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")
READERS = [pd.read_csv, pl.read_csv, pyarrow.csv.read_csv]
ROWS = "".join(f"{i % 4},{i},{i % 3 + 1},{i * i}\n" for i in range(20))


def table(read, second_line):
    return read(io.BytesIO(f"g,x,w,y\n{second_line}\n{ROWS}".encode()))


@pytest.mark.parametrize("read", READERS)
@pytest.mark.parametrize(
    ("second_line", "formula", "options", "blamed"),
    [
        (",-,-,-", "y ~ s(x) + (1 | g)", {}, "-"),
        (",days,,", "y ~ s(x)", {}, "days"),
        (",,,kg", "y ~ x", {"family": "poisson"}, "kg"),
        (",,g/l,", "y ~ x", {"weights": "w"}, "g/l"),
        (",,[h],", "y ~ x + offset(log(w))", {}, r"\[h\]"),
        (",,s,", "y ~ x", {"noise": "ar1(w | g)"}, "s"),
        ("0,1,0,void", "y ~ x", {"weights": "w"}, "void"),
    ],
)
def test_a_row_that_is_left_out_can_be_the_cause(read, second_line, formula, options, blamed):
    with pytest.raises(ValueError, match=f"such as '{blamed}', in a row that is left out"):
        js.fit(formula, table(read, second_line), **options)


@pytest.mark.parametrize("odd", ["1_000", " 12", "nan", "\N{FULLWIDTH DIGIT SEVEN}", "<5", ""])
def test_what_only_python_reads_as_a_number_is_blamed_too(odd):
    with pytest.raises(ValueError, match=f"text such as '{odd}'\\. "):
        js.fit("y ~ x", {"x": np.arange(4), "y": ["0.5", "2", odd, "-1e3"]})


def test_a_word_is_blamed_before_an_odd_number():
    with pytest.raises(ValueError, match="such as 'kg'"):
        js.fit("y ~ x", {"x": [None, 1, 2, 3], "y": ["kg", " 1", " 2", " 4"]})


def test_sound_numbers_are_not_blamed():
    with pytest.raises(ValueError, match="numbers that are stored as text"):
        js.fit("y ~ x", {"x": np.arange(4), "y": ["0.5", "2", "7", "-1e3"]})
