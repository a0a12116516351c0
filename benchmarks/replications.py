"""What the benchmarks share: a command line, seeded replications, and Markdown tables.

Replications run on every core. Finished ones are saved in `benchmarks/results/`, so that a run
resumes where it stopped. Delete that folder after changing the library.
"""

import argparse
import os
import re
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from multiprocessing import get_context
from multiprocessing.pool import Pool
from pathlib import Path

import numpy as np

import pymc_quantile as pmq

BATCH = 100  # Results are saved after this many replications.
RESULTS = Path(__file__).parent / "results"


def arguments(description: str | None, studies: Collection[str] = ()) -> argparse.ArgumentParser:
    """A parser of a pattern of cases, a number of replications and any of the given studies."""
    parser = argparse.ArgumentParser(description=description)
    if studies:
        parser.add_argument("study", choices=studies)
    parser.add_argument("pattern", nargs="?", default="", help="run the cases that match it")
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--quick", dest="replications", action="store_const", const=20)
    return parser


def processes() -> Pool:
    """A pool with a process for each core."""
    # The processes occupy every core, so each is held to one thread.
    for name in ("NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ[name] = "1"
    return get_context("spawn").Pool()


def results(
    pool: Pool, name: str, replicate: Callable[[int], np.ndarray], count: int
) -> np.ndarray:
    """`replicate(seed)` for the seeds 0 to `count` - 1, stacked along a new first axis.

    Replications already saved under `name` are read back, and only the others are run.
    """
    RESULTS.mkdir(exist_ok=True)
    path = RESULTS / (re.sub(r"\W+", "_", name) + ".npy")
    done = list(np.load(path)) if path.exists() else []
    while len(done) < count:
        seeds = range(len(done), min(count, len(done) + BATCH))
        done += pool.map(replicate, seeds, chunksize=1)
        # Writing and then renaming means that an interrupted run leaves no broken file.
        np.save(RESULTS / "unfinished.npy", done)
        (RESULTS / "unfinished.npy").replace(path)
    return np.array(done[:count])


@contextmanager
def caught_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collects the library's warnings, and silences all others."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", pmq.QuantileWarning)
        yield caught


def span(values: np.ndarray, digits: int = 1) -> str:
    """The range of the values as text, such as "88.5 to 91.0", or "-" if there are none."""
    return f"{values.min():.{digits}f} to {values.max():.{digits}f}" if values.size else "-"


def row(*cells: object) -> None:
    """Print one row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*names: str) -> None:
    """Start a Markdown table with these column names."""
    print()
    row(*names)
    row(*["---"] * len(names))
