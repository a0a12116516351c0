"""Other tools on the same rows. One that is missing gives a notice, and NaN."""

import io
import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_quantile as pmq
from pymc_quantile.samplers.dram import dram_move

CORES = os.cpu_count() or 1
RESAMPLES = 200  # As many as quantreg takes by default.
MOST_RESAMPLED = 2000  # Rows. At 20,000, the stress grid's bootstraps would take hours.


@cache
def available(name: str, in_r: bool = False) -> bool:
    if in_r:
        command = ["Rscript", "-e", f"library({name})"]
        found = (
            shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode
        )
    else:
        found = find_spec(name)
    if not found:
        print(f"Skipping {name}, which is not installed.", file=sys.stderr)
    return bool(found)


def arrays(data: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    return np.column_stack([np.ones(len(data)), data.drop(columns="y")]), data["y"].to_numpy()


def in_r(task: str, X: np.ndarray, y: np.ndarray, *arguments: object) -> np.ndarray:
    """Run a task of `peers.R`, and read the numbers that it prints."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rows")
        np.vstack([y, X.T]).tofile(path)
        command = ["Rscript", Path(__file__).with_suffix(".R"), task, path, len(y), *arguments]
        return np.loadtxt(io.BytesIO(subprocess.check_output([str(part) for part in command])))


def script(name: str, tables: list[pd.DataFrame], *arguments: object) -> np.ndarray:
    """Run an R script of this folder on some tables, and read the numbers that it prints."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{number}.csv") for number in range(len(tables))]
        for table, path in zip(tables, paths, strict=True):
            table.to_csv(path, index=False)
        command = ["Rscript", Path(__file__).with_name(f"{name}.R"), *paths, *arguments]
        return np.loadtxt(io.BytesIO(subprocess.check_output([*map(str, command)])), ndmin=2)


def bam(formula: str, data: pd.DataFrame) -> float:
    """Seconds for mgcv's quickest fit of the mean."""
    return script("bam", [data], formula).item() if available("mgcv", in_r=True) else np.nan


def lightgbm(X: pd.DataFrame, y: pd.Series, levels: object) -> float:
    """CPU seconds for a default fit at each level, on one thread."""
    if not available("lightgbm"):
        return np.nan
    from lightgbm import LGBMRegressor

    def seconds() -> float:
        start = time.process_time()
        for tau in levels:
            LGBMRegressor(objective="quantile", alpha=tau, n_jobs=1, verbose=-1).fit(X, y)
        return time.process_time() - start

    return float(np.median([seconds() for _ in range(3)]))


def lmer(formula: str, tables: pd.DataFrame, repeats: int) -> np.ndarray:
    """For each value of the column `table`: lme4's seconds, and its last term's error."""
    if not available("lme4", in_r=True):
        return np.full((tables["table"].nunique(), 2), np.nan)
    return script("lmer", [tables], formula, repeats)


def smallest_ess(draws: np.ndarray) -> float:
    """Of (chain, draw, term)."""
    return min(float(az.ess(draws[..., k])) for k in range(draws.shape[2]))


def mcmcpack(data: pd.DataFrame, tau: float) -> float:
    """The smallest ESS per second of one chain on each core. Short runs flatter it.

    On many rows a chain can turn to NaN. It is credited as if it had gone on as before.
    """
    if not available("MCMCpack", in_r=True):
        return np.nan
    X, y = arrays(data)
    draws = int(np.clip(1e10 / len(y) / X.shape[1] ** 2, 40, 10_000))
    numbers = in_r("mcmcpack", X, y, tau, draws, CORES)
    chains = numbers[1:].reshape(CORES, -1, draws).swapaxes(1, 2)
    sound = [chain[np.isfinite(chain).all(axis=1)] for chain in chains]
    shares = [smallest_ess(chain[None]) / len(chain) for chain in sound if len(chain) >= 10]
    return np.mean(shares) * CORES * draws / numbers[0]


def nutpie(data: pd.DataFrame, tau: float) -> float:
    """The same for `pm.AsymmetricLaplace`, at our sigma. Its compile is not counted."""
    if not available("nutpie"):
        return np.nan
    import nutpie

    X, y = arrays(data)
    sigma = np.abs(y - X @ pmq.rq(X, y, 0.5)).mean() / 2
    with pm.Model() as model:
        beta, rate = pm.Flat("beta", shape=X.shape[1]), np.sqrt(tau * (1 - tau)) / sigma
        pm.AsymmetricLaplace("y", mu=X @ beta, b=rate, q=tau, observed=y)
    compiled, draws = nutpie.compile_pymc_model(model), 1000 if X.size <= 10**6 else 300
    start = time.perf_counter()
    trace = nutpie.sample(compiled, draws=draws, tune=300, chains=CORES, seed=1, progress_bar=False)
    return smallest_ess(trace.posterior["beta"].values) / (time.perf_counter() - start)


def quantreg(data: pd.DataFrame, tau: float) -> float:
    """Seconds for the point estimate, by `rq(method="pfn")`."""
    return float(in_r("pfn", *arrays(data), tau)) if available("quantreg", in_r=True) else np.nan


def quantreg_seconds(task: str, X: object, y: object, levels: object) -> float:
    """Seconds for "bootstrap", "nid" or "pfnb" at all of the levels."""
    if not available("quantreg", in_r=True):
        return np.nan
    return float(in_r(task, np.asarray(X, float), np.ravel(y), *np.ravel(levels)))


def statsmodels(data: pd.DataFrame, tau: float) -> float:
    """Seconds for `QuantReg`."""
    if not available("statsmodels"):
        return np.nan
    from statsmodels.regression.quantile_regression import QuantReg

    (X, y), start = arrays(data), time.perf_counter()
    QuantReg(y, X).fit(tau)
    return time.perf_counter() - start


def quantreg_errors(tables: list[pd.DataFrame], tau: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """Estimates and standard errors, (tables, terms) each: by "nid", and by the pairs bootstrap."""
    X, y = arrays(pd.concat(tables))
    found = np.full((len(tables), 3, X.shape[1]), np.nan)
    resamples = RESAMPLES * (len(tables[0]) <= MOST_RESAMPLED)
    if available("quantreg", in_r=True):
        found = in_r("errors", X, y, tau, resamples, len(tables)).reshape(found.shape)
    estimate, nid, bootstrap = found.swapaxes(0, 1)
    return [(estimate, nid), (estimate if resamples else np.nan * estimate, bootstrap)]


def statsmodels_errors(tables: list[pd.DataFrame], tau: float) -> tuple[np.ndarray, np.ndarray]:
    """The same from `QuantReg`, with its defaults."""
    if not available("statsmodels"):
        return (np.full((len(tables), tables[0].shape[1]), np.nan),) * 2
    from statsmodels.regression.quantile_regression import QuantReg

    fits = [QuantReg(y, X).fit(tau) for X, y in map(arrays, tables)]
    return np.array([fit.params for fit in fits]), np.array([fit.bse for fit in fits])


def joint_dram(data: pd.DataFrame, tau: float, steps: int, ordered: bool) -> tuple[float, float]:
    """Seconds for the same DRAM steps and draws of sigma: on the kernel, and in plain NumPy."""
    template = pmq.JointALD("y ~ .", data, tau, noncrossing=ordered)
    factor = template._setup.posterior.factor(0)
    likelihood, kernel, start = factor.likelihood, factor.density, factor.start
    to_theta = factor.to_coefficients
    (X, y), grid = arrays(data), likelihood.equations.tau[:, None]

    class Plain:
        def log_density(self, point: np.ndarray) -> float:
            level, rise = (to_theta @ point).reshape(2, -1) @ X.T
            if ordered and rise.min() < 0:
                return -np.inf
            residual = y - level - (grid - grid.mean()) * rise
            return -len(y) * np.log(np.vdot(residual, grid - (residual < 0)))

    def seconds(density: object, count: int) -> float:
        rng, began = np.random.default_rng(1), time.perf_counter()
        walk = dram_move(density, start.scale / 2, start.mean, count, 1, rng)
        np.exp(-walk.log_density / len(y)) / rng.standard_gamma(len(y), count)
        return time.perf_counter() - began

    seconds(kernel, 10)
    return seconds(kernel, steps), seconds(Plain(), steps)


SAMPLERS = {"MCMCpack": mcmcpack, "PyMC with nutpie": nutpie}
SOLVERS = {"quantreg": quantreg, "statsmodels": statsmodels}
