"""Other tools, in R and Python, run on the same rows as ours for comparison.

A tool that is not installed gives a notice, and NaN for its results. A table passed as `data` has
the response `y`, and covariates in its other columns. ESS is the effective sample size.
"""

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
RESAMPLES = 200  # This is quantreg's default for its bootstrap.
MAX_BOOTSTRAP_ROWS = 2000  # At 20,000 rows, the bootstraps of `stress.py` would take hours.


@cache
def available(name: str, in_r: bool = False) -> bool:
    """Whether a Python package, or with `in_r` an R package, is installed."""
    if in_r:
        command = ["Rscript", "-e", f"library({name})"]
        installed = (
            shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode
        )
    else:
        installed = find_spec(name)
    if not installed:
        print(f"Skipping {name}, which is not installed.", file=sys.stderr)
    return bool(installed)


def arrays(data: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The design matrix X, with an intercept first, and the response y."""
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
    """LightGBM's CPU seconds for a default fit at each level, on one thread."""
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
    """lme4's seconds and its last term's standard error, for each value of the column `table`."""
    if not available("lme4", in_r=True):
        return np.full((tables["table"].nunique(), 2), np.nan)
    return script("lmer", [tables], formula, repeats)


def smallest_ess(draws: np.ndarray) -> float:
    """The least ESS of any term, from draws of shape (chain, draw, term)."""
    return min(float(az.ess(draws[..., k])) for k in range(draws.shape[2]))


def mcmcpack(data: pd.DataFrame, tau: float) -> float:
    """MCMCpack's least ESS per second, with one chain on each core. Short runs flatter it.

    On many rows a chain can turn to NaN. It is credited as if it had gone on as before.
    """
    if not available("MCMCpack", in_r=True):
        return np.nan
    X, y = arrays(data)
    draws = int(np.clip(1e10 / len(y) / X.shape[1] ** 2, 40, 10_000))
    numbers = in_r("mcmcpack", X, y, tau, draws, CORES)
    chains = numbers[1:].reshape(CORES, -1, draws).swapaxes(1, 2)
    finite_chains = [chain[np.isfinite(chain).all(axis=1)] for chain in chains]
    ess_per_draw = [
        smallest_ess(chain[None]) / len(chain) for chain in finite_chains if len(chain) >= 10
    ]
    return np.mean(ess_per_draw) * CORES * draws / numbers[0]


def nutpie(data: pd.DataFrame, tau: float) -> float:
    """The least ESS per second of nutpie on `pm.AsymmetricLaplace`, not counting compilation.

    The scale sigma is fixed at the mean check loss of the median regression.
    """
    if not available("nutpie"):
        return np.nan
    import nutpie

    X, y = arrays(data)
    sigma = np.abs(y - X @ pmq.rq(X, y, 0.5)).mean() / 2
    with pm.Model() as model:
        beta = pm.Flat("beta", shape=X.shape[1])
        rate = np.sqrt(tau * (1 - tau)) / sigma
        pm.AsymmetricLaplace("y", mu=X @ beta, b=rate, q=tau, observed=y)
    compiled = nutpie.compile_pymc_model(model)
    draws = 1000 if X.size <= 10**6 else 300
    start = time.perf_counter()
    trace = nutpie.sample(compiled, draws=draws, tune=300, chains=CORES, seed=1, progress_bar=False)
    return smallest_ess(trace.posterior["beta"].values) / (time.perf_counter() - start)


def quantreg(data: pd.DataFrame, tau: float) -> float:
    """Seconds for the point estimate, by `rq(method="pfn")`."""
    return float(in_r("pfn", *arrays(data), tau)) if available("quantreg", in_r=True) else np.nan


def quantreg_seconds(task: str, X: object, y: object, levels: object) -> float:
    """quantreg's seconds for the task "bootstrap", "nid" or "pfnb", at all of the levels."""
    if not available("quantreg", in_r=True):
        return np.nan
    return float(in_r(task, np.asarray(X, float), np.ravel(y), *np.ravel(levels)))


def statsmodels(data: pd.DataFrame, tau: float) -> float:
    """Seconds for the point estimate, by statsmodels' `QuantReg`."""
    if not available("statsmodels"):
        return np.nan
    from statsmodels.regression.quantile_regression import QuantReg

    X, y = arrays(data)
    start = time.perf_counter()
    QuantReg(y, X).fit(tau)
    return time.perf_counter() - start


def quantreg_errors(tables: list[pd.DataFrame], tau: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """quantreg's estimates and standard errors: one pair by "nid", and one by the bootstrap.

    Each array has the shape (tables, terms). Large tables are not bootstrapped, and give NaN there.
    """
    X, y = arrays(pd.concat(tables))
    printed = np.full((len(tables), 3, X.shape[1]), np.nan)
    resamples = RESAMPLES if len(tables[0]) <= MAX_BOOTSTRAP_ROWS else 0
    if available("quantreg", in_r=True):
        printed = in_r("errors", X, y, tau, resamples, len(tables)).reshape(printed.shape)
    estimate, nid, bootstrap = printed.swapaxes(0, 1)
    return [(estimate, nid), (estimate if resamples else np.nan * estimate, bootstrap)]


def statsmodels_errors(tables: list[pd.DataFrame], tau: float) -> tuple[np.ndarray, np.ndarray]:
    """Estimates and standard errors from a default `QuantReg`, each of shape (tables, terms)."""
    if not available("statsmodels"):
        return (np.full((len(tables), tables[0].shape[1]), np.nan),) * 2
    from statsmodels.regression.quantile_regression import QuantReg

    fits = [QuantReg(y, X).fit(tau) for X, y in map(arrays, tables)]
    return np.array([fit.params for fit in fits]), np.array([fit.bse for fit in fits])


def joint_dram(data: pd.DataFrame, tau: float, steps: int, ordered: bool) -> tuple[float, float]:
    """The seconds of `steps` steps for JointALD: on our compiled density, and on one in NumPy.

    The sampler is delayed rejection adaptive Metropolis (DRAM), and each time includes the draws of
    sigma. With `ordered`, the fitted quantiles may not cross.
    """
    template = pmq.JointALD("y ~ .", data, tau, noncrossing=ordered)
    factor = template._setup.posterior.factor(0)
    likelihood = factor.likelihood
    kernel = factor.density
    start = factor.start
    to_theta = factor.to_coefficients
    X, y = arrays(data)
    grid = likelihood.equations.tau[:, None]

    class Plain:
        """The joint likelihood with sigma integrated out, written in plain NumPy."""

        def log_density(self, point: np.ndarray) -> float:
            level, rise = (to_theta @ point).reshape(2, -1) @ X.T
            if ordered and rise.min() < 0:
                return -np.inf
            residual = y - level - (grid - grid.mean()) * rise
            return -len(y) * np.log(np.vdot(residual, grid - (residual < 0)))

    def seconds(density: object, count: int) -> float:
        rng = np.random.default_rng(1)
        began = time.perf_counter()
        walk = dram_move(density, start.scale / 2, start.mean, count, 1, rng)
        np.exp(-walk.log_density / len(y)) / rng.standard_gamma(len(y), count)
        return time.perf_counter() - began

    seconds(kernel, 10)
    return seconds(kernel, steps), seconds(Plain(), steps)


SAMPLERS = {"MCMCpack": mcmcpack, "PyMC with nutpie": nutpie}
SOLVERS = {"quantreg": quantreg, "statsmodels": statsmodels}
