"""Everything that differs between PyMC 5 with ArviZ 0.x, and PyMC 6 with ArviZ 1."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

InferenceData = Any  # `az.InferenceData` or `xarray.DataTree`
Groups = dict[str, xr.Dataset]  # What either holds, by name.
ARVIZ_1 = not version("arviz").startswith("0.")
GRADIENT_METHOD = "L_op" if version("pytensor").startswith("2.") else "pullback"  # Of an Op.

if not ARVIZ_1:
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


def sampled_posterior(groups: Groups) -> xr.Dataset:
    """The sampler's own draws, from before any adjustment."""
    return groups.get("posterior_unadjusted", groups["posterior"])


def draws_of(group: xr.Dataset, name: str) -> np.ndarray:
    """A variable's draws, one chain after another. Shape (N, ...)."""
    values = group.variables[name].transpose("chain", "draw", ...).values
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


class ChainHooks:
    """Gives a step method one `begin_chain`, which both stacks call before each chain."""

    def begin_chain(self, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def set_rng(self, rng: Any) -> None:
        self.begin_chain(np.random.default_rng(rng))

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        self.begin_chain(np.random.default_rng(rng))
