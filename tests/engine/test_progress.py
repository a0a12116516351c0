import threading
from concurrent.futures import CancelledError

import pytest

from pymc_quantile.engine import progress as _progress


@pytest.mark.parametrize("shown", [True, False])
def test_a_bar_appears_on_a_terminal_once_the_fit_is_slow(shown, monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(_progress, "DELAY", 0)
    with _progress.progress(1, shown) as report:
        report(0, "dram", 0.5)
        for thread in threading.enumerate():
            if isinstance(thread, threading.Timer):
                thread.join()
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
