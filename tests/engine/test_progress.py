"""A slow fit reports its progress by a bar on a terminal, or by lines in a log."""

import threading
from concurrent.futures import CancelledError

import pytest

from pymc_quantile.engine import progress as _progress


@pytest.mark.parametrize("shown", [True, False])
def test_a_bar_appears_on_a_terminal_once_the_fit_is_slow(shown, monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(_progress, "DELAY", 0)
    started = threading.Event()
    start = _progress.Progress.start
    monkeypatch.setattr(_progress.Progress, "start", lambda bar: (start(bar), started.set()))
    with _progress.progress(1, shown) as report:
        report(0, "dram", 0.5)
        started.wait(60 if shown else 0)
    assert ("dram" in capsys.readouterr().err) == shown
    with pytest.raises(CancelledError):
        report(0, "dram", 1)


def test_the_bar_never_goes_back(monkeypatch):
    shown = []
    monkeypatch.setattr(
        _progress.Progress, "update", lambda *_, **now: shown.append(now["completed"])
    )
    with _progress.progress(1, False) as report:
        for share in (0, 0.2, 0, 0.5, 0.25, 0.625):
            report(0, "any", share)
    assert shown == pytest.approx([0, 0.2, 0.2, 0.6, 0.6, 0.8])


def test_lines_take_the_place_of_the_bar_in_a_log_file(monkeypatch):
    lines = []
    written = threading.Event()

    def write(text, *values):
        lines.append(text % values)
        if "dram" in lines[-1]:
            written.set()

    monkeypatch.setattr(_progress, "FIRST_LINE", 0.01)
    monkeypatch.setattr(_progress.LOG, "warning", write)
    with _progress.progress(2, True) as report:
        report(0, "dram", 0.5)
        assert written.wait(60)
    assert lines[-1].startswith("About 25% done after")
