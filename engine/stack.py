"""Everything that differs between PyMC 5 with ArviZ 0.x, and PyMC 6 with ArviZ 1."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from pymc_quantile.engine.arrays import Array

InferenceData = Any  # `az.InferenceData` or `xarray.DataTree`
Groups = dict[str, xr.Dataset]  # What either holds, by name.
ARVIZ_1 = not version("arviz").startswith("0.")
GRADIENT_METHOD = "L_op" if version("pytensor").startswith("2.") else "pullback"  # Of an Op.

if ARVIZ_1:
    from arviz_stats.base import array_stats
else:
    import arviz as az


def container(groups: Mapping[str, xr.Dataset], attrs: Mapping | None = None) -> InferenceData:
    """This stack's ArviZ container."""
    idata = xr.DataTree.from_dict(dict(groups)) if ARVIZ_1 else az.InferenceData(**groups)
    idata.attrs = dict(attrs or {})
    return idata


def groups_of(idata: InferenceData) -> dict[str, xr.Dataset]:
    """The groups of either stack's container."""
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    if not ARVIZ_1 and isinstance(idata, az.InferenceData):
        return dict(idata.items())
    raise TypeError(f"Expected the result of pm.sample or fit.idata, not {type(idata).__name__}.")


def pareto_smooth(log_weights: Array) -> tuple[Array, float]:
    """Pareto-smoothed weights that sum to one, and the shape k of their tail."""
    with np.errstate(all="ignore"):
        try:
            # ArviZ 1 takes a log likelihood, which is the negative of a log weight.
            smooth, k = array_stats.psislw(-log_weights) if ARVIZ_1 else az.psislw(log_weights)
        except ValueError:  # ArviZ 1 raises where 0.x reports an infinite k: the tail is empty.
            smooth, k = log_weights, np.inf
    if not np.isfinite(k):
        smooth, k = log_weights, np.inf
    weights = np.exp(smooth - smooth.max())
    return weights / weights.sum(), float(k)


class ChainHooks:
    """Gives a step method one `begin_chain`, which both stacks call before each chain."""

    def begin_chain(self, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def set_rng(self, rng: Any) -> None:
        self.begin_chain(np.random.default_rng(rng))

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        self.begin_chain(np.random.default_rng(rng))
