import io
import subprocess
import sys
import threading
import time

import pytest
from jupyter_client.manager import start_new_kernel

from jaxsmooth._backend import progress


class Stream(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.isatty = lambda: terminal


@pytest.mark.parametrize(
    ("show", "terminal", "patience", "drawn"),
    [
        (True, False, 1e6, True),
        (False, True, 0.0, False),
        (None, True, 0.0, True),
        (None, True, 1e6, False),
        (None, False, 0.0, False),
    ],
)
def test_a_bar_shows_when_asked_or_on_long_work_that_is_watched(
    show, terminal, patience, drawn, monkeypatch
):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(progress, "_PATIENCE", patience)
    monkeypatch.setattr(sys, "stderr", stream := Stream(terminal))
    with progress.progress_bar("Counting", 6, show) as advance:
        advance(2), advance(4)
    text = stream.getvalue()
    assert ("Counting" in text and "6/6" in text and text.endswith("\n")) if drawn else not text


def test_a_late_bar_counts_the_work_before_it(monkeypatch):
    clock = iter([0.0, 0.0, 1.0, 3.0])
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": clock.__next__}))
    monkeypatch.setattr(sys, "stderr", stream := Stream(True))
    with progress.progress_bar("Counting", 7) as advance:
        advance(1), advance(2), advance(4)
    assert "3/7" in stream.getvalue().split("\r")[1] and "7/7" in stream.getvalue()


def test_a_bar_leaves_the_host_alone():
    code = """if True:
        import multiprocessing, sys, threading
        from jaxsmooth._backend.progress import progress_bar
        with progress_bar("Quick", 1) as advance:
            advance(1)
        assert "tqdm" not in sys.modules
        before = threading.active_count()
        with progress_bar("Shown", 1, True) as advance:
            advance(1)
        assert threading.active_count() == before
        multiprocessing.set_start_method("spawn")
        sys.stderr = None  # as under pythonw
        with progress_bar("Nowhere", 1, True) as advance:
            advance(1)
    """
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


@pytest.mark.parametrize("widgets", [True, False])
def test_a_notebook_shows_a_widget_or_else_text(widgets, tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.setenv("JUPYTER_DATA_DIR", str(tmp_path))  # so that the kernel is this Python
    code = f"""if True:
        import sys
        if not {widgets}:
            sys.modules["ipywidgets"] = None
        from jaxsmooth._backend import progress
        progress._PATIENCE = 0.0
        with progress.progress_bar("Counting", 6) as advance:
            advance(6)
    """
    messages = []
    manager, client = start_new_kernel(startup_timeout=120)
    try:
        reply = client.execute_interactive(code, output_hook=messages.append, timeout=120)
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    assert reply["content"]["status"] == "ok"

    def output(kind):
        return str([message["content"] for message in messages if message["msg_type"] == kind])

    assert ("jupyter.widget-view" in output("display_data")) == widgets
    assert "6/6" in output("comm_msg" if widgets else "stream")
    assert "Warning" not in output("stream")


@pytest.mark.parametrize("heavy", [False, True])
def test_attended_work_gives_its_result_or_its_error(heavy):
    def work():
        progress.tick()
        return threading.current_thread() is threading.main_thread()

    assert progress.attended("Working", work, False, heavy) == (work() and not heavy)
    with pytest.raises(ZeroDivisionError):
        progress.attended("Working", lambda: 1 / 0, False, heavy)


def test_abandoned_work_ends_at_its_next_step():
    ended = threading.Event()

    def work():
        try:
            for _ in range(60_000):
                progress.tick()
                time.sleep(0.001)
        except KeyboardInterrupt:
            ended.set()

    def interrupt(count):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(progress.in_workers([work], 1, interrupt))
    assert ended.wait(30)
