"""Show the progress of a slow fit, as a bar or, where none can be drawn, as lines in the log."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from importlib.util import find_spec

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from pymc_quantile.engine.wording import LOG

DELAY = 1.5  # The bar appears after this many seconds, so that a quick fit shows nothing.
FIRST_LINE = 5  # The first line is logged after this many seconds.
MAX_SECONDS_BETWEEN_LINES = 60  # Up to this limit, each wait is as long as all the earlier ones.

Report = Callable[[int, str, float], None]


@contextmanager
def progress(parts: int, shown: bool) -> Iterator[Report]:
    """Follow a job of several `parts`. Yields `report(part, stage, share done)` for any thread.

    A part's share may fall, as when a sampler lengthens its run or gives way to another. The bar
    never moves back: it waits, and its remaining length then stands for the remaining work.

    Once the block is left, as on an interrupt, `report` raises, which stops the other threads.
    """
    console = Console(stderr=True)
    can_draw = console.is_terminal or (console.is_jupyter and find_spec("ipywidgets") is not None)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    task = bar.add_task("Preparing", total=parts)
    finished = threading.Event()
    displayed = [0.0] * parts
    reported = [0.0] * parts

    def report(part: int, stage: str, share: float) -> None:
        if finished.is_set():
            raise CancelledError
        previous = reported[part]
        if share > previous:
            displayed[part] += (1 - displayed[part]) * (share - previous) / (1 - previous)
        reported[part] = share
        bar.update(task, description=stage, completed=min(sum(displayed), 0.99 * parts))

    def show() -> None:
        if not shown:
            return
        if can_draw:
            _draw_bar(bar, finished)
        else:
            _log_lines(bar, finished)

    watcher = threading.Thread(target=show, daemon=True)
    watcher.start()
    try:
        yield report
    finally:
        finished.set()
        watcher.join()


def _draw_bar(bar: Progress, finished: threading.Event) -> None:
    """Show the bar until the job finishes, unless it finishes within the delay."""
    if not finished.wait(DELAY):
        with bar:
            finished.wait()


def _log_lines(bar: Progress, finished: threading.Event) -> None:
    """Log the state of the bar at growing intervals, until the job finishes."""
    (task,) = bar.tasks
    start = time.monotonic()
    seconds = 0.0
    while not finished.wait(min(max(seconds, FIRST_LINE), MAX_SECONDS_BETWEEN_LINES)):
        seconds = time.monotonic() - start
        state = f"About {task.percentage:.0f}% done" if task.percentage >= 1 else "Still starting"
        LOG.warning("%s after %.0f s: %s.", state, seconds, task.description)
