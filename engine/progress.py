"""The progress of a fit that has proved slow: a bar, or where none can be drawn, lines of text."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from importlib.util import find_spec

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from pymc_quantile.engine.wording import LOG

DELAY = 1.5  # Seconds before the bar.
FIRST_LINE, LONGEST_SILENCE = 5, 60  # Seconds. Between those, each wait is as long as all before.

Report = Callable[[int, str, float], None]


@contextmanager
def progress(parts: int, shown: bool) -> Iterator[Report]:
    """Yields `report(part, stage, share done)`, for any thread to call.

    A share may fall, as a sampler revises its plan or gives way to another. The bar then stands,
    and what is left of it serves for what is left to do.

    Once the block is left, as on an interrupt, `report` raises, which stops the other threads.
    """
    console = Console(stderr=True)
    drawn = console.is_terminal or (console.is_jupyter and find_spec("ipywidgets") is not None)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    task, over = bar.add_task("Preparing", total=parts), threading.Event()
    done, last = [0.0] * parts, [0.0] * parts

    def report(part: int, stage: str, share: float) -> None:
        if over.is_set():
            raise CancelledError
        if share > last[part]:
            done[part] += (1 - done[part]) * (share - last[part]) / (1 - last[part])
        last[part] = share
        bar.update(task, description=stage, completed=min(sum(done), 0.99 * parts))

    def show() -> None:
        if shown:
            (_draw if drawn else _write)(bar, over)

    watcher = threading.Thread(target=show, daemon=True)
    watcher.start()
    try:
        yield report
    finally:
        over.set()
        watcher.join()


def _draw(bar: Progress, over: threading.Event) -> None:
    if not over.wait(DELAY):
        with bar:
            over.wait()


def _write(bar: Progress, over: threading.Event) -> None:
    (task,), start, seconds = bar.tasks, time.monotonic(), 0.0
    while not over.wait(min(max(seconds, FIRST_LINE), LONGEST_SILENCE)):
        seconds = time.monotonic() - start
        LOG.warning(
            "About %.0f%% done after %.0f s: %s.", task.percentage, seconds, task.description
        )
