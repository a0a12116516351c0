"""Seeded replications on every core, which resume where they stopped.

Finished ones are kept in `benchmarks/results/`. Delete that folder after changing the library.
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

BATCH = 100
RESULTS = Path(__file__).parent / "results"


def arguments(description: str | None, studies: Collection[str] = ()) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    if studies:
        parser.add_argument("study", choices=studies)
    parser.add_argument("pattern", nargs="?", default="", help="run the cases that match it")
    parser.add_argument("--replications", type=int, default=1000)
    parser.add_argument("--quick", dest="replications", action="store_const", const=20)
    return parser


def processes() -> Pool:
    for name in ("NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # The processes use every core.
        os.environ[name] = "1"
    return get_context("spawn").Pool()


def results(
    pool: Pool, name: str, replicate: Callable[[int], np.ndarray], count: int
) -> np.ndarray:
    """`replicate(seed)` for the seeds from 0 to `count`."""
    RESULTS.mkdir(exist_ok=True)
    path = RESULTS / (re.sub(r"\W+", "_", name) + ".npy")
    done = list(np.load(path)) if path.exists() else []
    while len(done) < count:
        done += pool.map(replicate, range(len(done), min(count, len(done) + BATCH)), 1)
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
    return f"{values.min():.{digits}f} to {values.max():.{digits}f}" if values.size else "-"


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))
