"""Every kind of tzinfo shows its daylight saving."""

import datetime as dt
import io
import time
from pathlib import Path
from zoneinfo import TZPATH, ZoneInfo

import numpy as np
import pandas as pd
import pytest
from dateutil import tz

import jaxsmooth as js

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SPRING = pd.date_range("2024-03-20", periods=100, freq="7h", tz="UTC")  # Europe changes on the 31st
WINTER = SPRING - pd.Timedelta(days=60)
RULE = "CET-1CEST,M3.5.0,M10.5.0/3"


class Homemade(dt.tzinfo):
    """As in Python's manual, it gives its standard offset when it is asked without a time."""

    def utcoffset(self, moment):
        return dt.timedelta(hours=1) + self.dst(moment)

    def dst(self, moment):
        return dt.timedelta(hours=int(moment is not None and 4 <= moment.month <= 10))

    def tzname(self, moment):
        return None


class Misnamed(Homemade):
    def __repr__(self):
        return "Africa/Lagos"  # which has the same winter, and no daylight saving


class NeedsATime(Homemade):
    def dst(self, moment):
        return dt.timedelta(hours=int(4 <= moment.month <= 10))


def from_file(read):
    paths = (Path(folder, "Europe/Berlin") for folder in TZPATH)
    return read(io.BytesIO(next(filter(Path.exists, paths)).read_bytes()))


@pytest.fixture
def local_zone(monkeypatch):
    def choose(name):
        monkeypatch.setenv("TZ", name)
        time.tzset()
        return tz.tzlocal()

    yield choose
    monkeypatch.undo()
    time.tzset()


def cycle(times):
    y = np.random.default_rng(0).normal(size=len(times))
    return js.fit('y ~ s(t, bs="periodic", period=1, k=6)', {"t": times, "y": y})


def as_objects(times, zone):
    return [moment.astimezone(zone) for moment in times.to_pydatetime()]


def assert_only_spring_warns(convert, zone):
    with pytest.warns(UserWarning, match="moves by 1 h .* daylight saving"):
        fit = cycle(convert(SPRING, zone))
    np.testing.assert_allclose(fit.fitted, cycle(SPRING).fitted, atol=1e-9)
    cycle(convert(WINTER, zone))


@pytest.mark.parametrize("convert", [pd.DatetimeIndex.tz_convert, as_objects])
@pytest.mark.parametrize("name", ["Europe/Berlin", ":Europe/Berlin", RULE])
def test_the_zone_of_the_machine(name, convert, local_zone):
    assert_only_spring_warns(convert, local_zone(name))


@pytest.mark.parametrize(
    "zone",
    [
        tz.tzstr(RULE),
        from_file(tz.tzfile),
        from_file(ZoneInfo.from_file),
        Homemade(),
        Misnamed(),
        NeedsATime(),
    ],
    ids=lambda zone: type(zone).__name__,
)
def test_zones_without_a_true_name(zone):
    assert_only_spring_warns(as_objects, zone)


def test_a_machine_without_daylight_saving(local_zone):
    fit = cycle(SPRING.tz_convert(local_zone("Asia/Tokyo")))
    assert fit.curves().to_frame()["t"][0].utcoffset() == dt.timedelta(hours=9)


def test_a_saved_fit_knows_the_zone_on_another_machine(local_zone, tmp_path):
    cycle(WINTER.tz_convert(local_zone("Europe/Berlin"))).save(tmp_path / "fit")
    local_zone("Asia/Tokyo")
    with pytest.warns(UserWarning, match="Europe/Berlin.* daylight saving"):
        js.load(tmp_path / "fit").predict({"t": SPRING[-1:]})
