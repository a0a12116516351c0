"""A fit to Parquet files that are larger than the memory of its workers, as Markdown.

    python benchmarks/partitions.py [--rows 5e7]

The files go to a temporary folder, and take 80 bytes for each row. Run nothing else meanwhile.
"""

import argparse
import logging
import resource
import sys
import tempfile
import time
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import dask.dataframe as dd
import numpy as np
import psutil
from distributed import Client, LocalCluster
from scipy import stats

import designs
import pymc_quantile as pmq
from replications import heading
from speed import TAU, show, timed

PARTITION = 500_000
TEMPLATES = pmq.ALD, pmq.Score
CLUSTER = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB"}


def write_partition(number: int, folder: str) -> None:
    rows = designs.speed(np.random.default_rng(number), PARTITION, 10)
    rows.to_parquet(Path(folder, f"{number:05}.parquet"), index=False)


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def sent_megabytes() -> float:
    """All of the machine's traffic, which on a quiet one is the cluster's."""
    return psutil.net_io_counters().bytes_sent / 1e6


def measure(client: Client, data: Any) -> None:
    log = logging.getLogger("pymc_quantile")
    log.setLevel(logging.INFO)
    log.addHandler(messages := BufferingHandler(1000))
    read = timed(lambda: data.sum().compute())[0]
    for template in TEMPLATES:
        template("y ~ .", data.partitions[:2], TAU).fit()  # Loads the kernels in each process.
    warm = peak_megabytes()

    heading("template", "seconds", "reading passes", "passes", "rows kept", "MB sent", "ESS", "z")
    truth = np.ones(10) + stats.t.ppf(TAU, 5) * (np.arange(10) < 2)
    for template in TEMPLATES:
        messages.flush()
        sent, start = sent_megabytes(), time.perf_counter()
        built = template("y ~ .", data, TAU)
        table = built.fit(random_seed=1).summary()
        seconds = time.perf_counter() - start
        passes = [text for record in messages.buffer if "took" in (text := record.getMessage())]
        sent = sent_megabytes() - sent
        worst = (abs(table["estimate"] - truth) / table["se"]).max()
        counts = len(passes), f"{len(built._setup.posterior.likelihood.equations.y):,}"
        show(template.__name__, seconds, seconds / read, *counts, sent, table["ess"].min(), worst)

    print("\nz is the largest distance of an estimate from the truth, in standard errors.")
    print(f"A pass that reads and sums took {read:.1f} s.", *passes, sep="\n")
    workers = max(client.run(peak_megabytes).values())
    print(f"Peak memory: {peak_megabytes():.0f} MB in the client, {workers:.0f} MB in a worker.")
    print(f"The client's had been {warm:.0f} MB after fits to the first rows alone.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=float, default=5e7)
    count = max(2, round(parser.parse_args().rows / PARTITION))
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(host="127.0.0.1", dashboard_address=None, **CLUSTER) as cluster,
        Client(cluster) as client,
    ):
        client.gather(client.map(write_partition, range(count), folder=folder))
        print(f"{count * PARTITION:,} rows and 10 terms, in {count} partitions.")
        measure(client, dd.read_parquet(folder))


if __name__ == "__main__":
    main()
