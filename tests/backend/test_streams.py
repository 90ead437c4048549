"""Whatever the host has put in the place of stderr, the work goes on."""

import io
import sys
import threading

import pytest

import jaxsmooth as js
from jaxsmooth._backend import progress

pytestmark = pytest.mark.filterwarnings("error")


class Logger:
    """It has no `isatty`, `encoding`, `fileno` or `flush`."""

    def __init__(self):
        self.text = ""

    def write(self, text):
        self.text += text


class BrokenPipe(io.StringIO):
    def write(self, text):
        raise BrokenPipeError(32, "Broken pipe")


def closed():
    stream = io.TextIOWrapper(io.BytesIO())
    stream.close()
    return stream


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(progress, "_PATIENCE", 0.0)


@pytest.mark.parametrize("show", [None, True])
@pytest.mark.parametrize("name", ["stderr", "stdout"])
@pytest.mark.parametrize("stream", [Logger, BrokenPipe, closed, object, lambda: None])
def test_a_fit_needs_no_working_stream(stream, name, show, base, base_fit, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, name, stream())
        fit = js.fit("y ~ s(x) + (1 | g)", base, progress=show)
    assert fit.edf == pytest.approx(base_fit.edf)


@pytest.mark.parametrize("show", [None, True])
def test_a_logger_gets_a_bar_only_when_asked(show, monkeypatch):
    monkeypatch.setattr(sys, "stderr", logger := Logger())
    with progress.progress_bar("Counting", 6, show) as advance:
        advance(6)
    assert ("6/6" in logger.text) == bool(show)


def test_a_broken_bar_does_not_hold_up_those_of_other_threads(monkeypatch):
    def count():
        with progress.progress_bar("Counting", 6, True) as advance:
            advance(6)

    monkeypatch.setattr(sys, "stderr", BrokenPipe())
    count()
    other = threading.Thread(target=count, daemon=True)
    other.start()
    other.join(20)
    assert not other.is_alive()
