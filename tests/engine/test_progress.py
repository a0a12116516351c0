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
