"""Cycles and pictures in times with a zone."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from dateutil import tz
from matplotlib.figure import Figure

import jaxsmooth as js

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
YEAR = pd.date_range("2023-01-01", periods=200, freq="43h", tz="Europe/Berlin")


def cycle(times, period=1):
    y = np.random.default_rng(0).normal(size=len(times))
    return js.fit(f'y ~ s(t, bs="periodic", period={period}, k=6)', {"t": times, "y": y})


@pytest.mark.parametrize(
    "times",
    [
        YEAR,
        YEAR.tz_convert(tz.gettz("Australia/Sydney")),
        pa.array(YEAR),
        pl.Series(YEAR.to_pydatetime().tolist()),
        pd.Categorical(YEAR),
        [dt.datetime.fromisoformat(time.isoformat()) for time in YEAR],
    ],
)
@pytest.mark.parametrize("period", [1, 7])
def test_a_cycle_across_a_change_of_the_clock(times, period):
    with pytest.warns(UserWarning, match="follows UTC, not the local clock of 't'.* 1 h "):
        cycle(times, period)


def test_cycles_that_the_clock_does_not_upset():
    fits = [
        cycle(YEAR, 365.25),
        cycle(YEAR.tz_convert("Asia/Tokyo")),
        cycle(YEAR.tz_localize(None)),
    ]
    assert all(fit.n == 200 for fit in fits)


def test_a_winter_fit_that_predicts_the_summer():
    fit = cycle(YEAR[:40])
    assert np.isfinite(fit.predict({"t": YEAR[40:44]}).fit).all()
    with pytest.warns(UserWarning, match="follows UTC"):
        fit.predict({"t": YEAR[100:101].tz_convert("UTC")})


@pytest.mark.parametrize(
    ("zone", "hours"),
    [
        ("+09:00", 9),
        ("-03:30", -3.5),
        ("Asia/Kolkata", 5.5),
        (dt.timezone(dt.timedelta(hours=9), "JST"), 9),
        (tz.tzoffset(None, -7200), -2),
        (tz.gettz("Asia/Tokyo"), 9),
    ],
)
def test_results_are_shown_in_the_zone(base, zone, hours):
    ticks = 1_600_000_000 + 600 * np.arange(200)
    if isinstance(zone, str):
        times = pa.array(ticks, pa.timestamp("s", zone))
    else:
        times = [dt.datetime.fromtimestamp(tick, zone) for tick in ticks]
    fit = js.fit("y ~ t", base | {"t": times})
    offset = dt.timedelta(hours=hours)
    assert fit.curves().to_frame()["t"][0].utcoffset() == offset
    axis = fit.plot(ax=Figure().subplots()).xaxis
    assert dt.datetime(2020, 9, 1, tzinfo=axis.get_major_locator().tz).utcoffset() == offset
