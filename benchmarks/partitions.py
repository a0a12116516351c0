"""Fits to Parquet files that are larger than the memory of the workers, as Markdown.

    python benchmarks/partitions.py [linear | smooths] [--rows 5e7] [--levels 0.75]

The files go to a temporary folder, and take up to 80 bytes for each row.
Run nothing else meanwhile.
"""

import argparse
import logging
import resource
import sys
import tempfile
import time
from itertools import count
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from distributed import Client, LocalCluster
from scipy import stats

import designs
import peers
import pymc_quantile as pmq
from replications import heading
from speed import TAU, show, timed

ROWS_PER_PARTITION = 500_000
CLUSTER = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB"}


def linear(rng: np.random.Generator, n: int, tau: float) -> tuple[pd.DataFrame, Any]:
    """Rows of a linear model with ten terms, and each row's true quantile."""
    rows = designs.speed(rng, n, 10)
    X = peers.arrays(rows)[0]
    # The spread is 1 + x1, so only the first two coefficients vary with the level.
    beta = np.ones(10) + stats.t.ppf(tau, 5) * (np.arange(10) < 2)
    return rows, X @ beta


def curved(rng: np.random.Generator, n: int, tau: float) -> tuple[pd.DataFrame, Any]:
    """Rows of an additive model with three curves, and each row's true quantile."""
    x = rng.random(n)
    z = rng.random(n)
    hour = 24 * rng.random(n)
    mean = np.sin(3 * x) + np.exp(z) + np.cos(2 * np.pi * hour / 24)
    rows = pd.DataFrame({"x": x, "z": z, "hour": hour, "y": mean + (1 + x) * rng.standard_t(5, n)})
    return rows, mean + (1 + x) * stats.t.ppf(tau, 5)


# Each case has a simulation, its default number of rows, the formula and the templates to fit.
CASES = {
    "linear": (linear, 5e7, "y ~ .", [pmq.ALD, pmq.Score]),
    "smooths": (curved, 2e7, "y ~ s(x) + s(z) + s(hour, period=24)", [pmq.ALD]),
}


def write_partition(number: int, case: str, folder: str) -> None:
    """Simulate one Parquet file, with its number as the seed."""
    simulate = CASES[case][0]
    rows = simulate(np.random.default_rng(number), ROWS_PER_PARTITION, TAU)[0]
    rows.to_parquet(Path(folder, f"{number:05}.parquet"), index=False)


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def sent_megabytes() -> float:
    """All that the machine has sent over the network. On a quiet one, that is the cluster's."""
    return psutil.net_io_counters().bytes_sent / 1e6


def cpu_seconds(client: Client) -> Any:
    """The CPU time so far of this process, and of all the workers together."""
    return np.array([time.process_time(), sum(client.run(time.process_time).values())])


def measure(client: Client, data: Any, case: str, levels: list[float]) -> None:
    """Print the time, passes over the data, traffic, accuracy and memory of each template's fit."""
    simulate, _, formula, templates = CASES[case]
    log = logging.getLogger("pymc_quantile")
    log.setLevel(logging.INFO)
    messages = BufferingHandler(1000)
    log.addHandler(messages)
    offsets = count()  # Each timed pass takes a different sum, or the workers would reuse it.
    read_seconds = timed(lambda: (data + next(offsets)).sum().compute())[0]
    for template in templates:
        template(formula, data.partitions[:2], levels).fit()  # Each process loads compiled code.
    warm_megabytes = peak_megabytes()

    heading("template", "seconds", "reading passes", "passes", "rows kept", "MB sent", "ESS", "z")
    new, truth = simulate(np.random.default_rng(2**32), 1000, levels[0])
    for template in templates:
        messages.flush()
        sent = sent_megabytes()
        cpu_before = cpu_seconds(client)
        start = time.perf_counter()
        built = template(formula, data, levels)
        fit = built.fit(random_seed=1)
        table = fit.summary()
        seconds = time.perf_counter() - start
        client_cpu, worker_cpu = cpu_seconds(client) - cpu_before
        # The library logs how long each pass over the partitions took.
        logged = [record.getMessage() for record in messages.buffer]
        passes = [text for text in logged if "took" in text]
        sent = sent_megabytes() - sent
        # An interval of this probability reaches one standard error to each side.
        band = fit.predict(new, stats.norm.cdf(1) - stats.norm.cdf(-1)).xs(levels[0], level="tau")
        z = np.sqrt(np.mean(((band["estimate"] - truth) / (band["upper"] - band["estimate"])) ** 2))
        counts = len(passes), f"{len(built._setup.posterior.likelihood.equations.y):,}"
        show(
            template.__name__, seconds, seconds / read_seconds, *counts, sent, table["ess"].min(), z
        )

    print(
        "\nz is the root mean square distance of a prediction from the truth, in standard errors."
    )
    print(f"A pass that reads and sums took {read_seconds:.1f} s.", *passes, sep="\n")
    print(f"CPU time: {client_cpu:.1f} s in the client, {worker_cpu:.1f} s in workers.")
    workers = max(client.run(peak_megabytes).values())
    print(f"Peak memory: {peak_megabytes():.0f} MB in the client, {workers:.0f} MB in a worker.")
    print(f"The client's had been {warm_megabytes:.0f} MB after fits to the first rows alone.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", choices=CASES, default="linear")
    parser.add_argument("--rows", type=float)
    parser.add_argument("--levels", type=float, nargs="+", default=[TAU])
    options = parser.parse_args()
    parts = max(2, round((options.rows or CASES[options.case][1]) / ROWS_PER_PARTITION))
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(host="127.0.0.1", dashboard_address=None, **CLUSTER) as cluster,
        Client(cluster) as client,
    ):
        client.gather(client.map(write_partition, range(parts), case=options.case, folder=folder))
        print(f"{parts * ROWS_PER_PARTITION:,} rows, in {parts} partitions.")
        measure(client, dd.read_parquet(folder), options.case, options.levels)


if __name__ == "__main__":
    main()
