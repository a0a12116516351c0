"""A progress bar that appears only once a fit has proved slow."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from importlib.util import find_spec

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

DELAY = 1.5  # Seconds.

Report = Callable[[int, str, float], None]


@contextmanager
def progress(parts: int, shown: bool) -> Iterator[Report]:
    """Yields `report(part, stage, share done)`, for any thread to call.

    A share may fall, as a sampler revises its plan or gives way to another. The bar then stands,
    and what is left of it serves for what is left to do.

    Once the block is left, as on an interrupt, `report` raises, which stops the other threads.
    """
    console = Console(stderr=True)
    shown &= console.is_terminal or (console.is_jupyter and find_spec("ipywidgets") is not None)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    bar = Progress(
        *columns, console=console, transient=True, redirect_stdout=False, disable=not shown
    )
    task, over = bar.add_task("Preparing", total=parts), threading.Event()
    done, last = [0.0] * parts, [0.0] * parts

    def report(part: int, stage: str, share: float) -> None:
        if over.is_set():
            raise CancelledError
        if share > last[part]:
            done[part] += (1 - done[part]) * (share - last[part]) / (1 - last[part])
        last[part] = share
        bar.update(task, description=stage, completed=min(sum(done), 0.99 * parts))

    timer = threading.Timer(DELAY, bar.start)
    timer.start()
    try:
        yield report
    finally:
        over.set()
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
