"""Everything that differs between the two stacks of libraries that are supported.

One stack is PyMC 5 with ArviZ 0.x, and the other is PyMC 6 with ArviZ 1.
"""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

# ArviZ 0.x holds results in an `az.InferenceData`, and ArviZ 1 in an `xarray.DataTree`.
InferenceData = Any
# Either container holds datasets by name, such as "posterior", which ArviZ calls groups.
InferenceGroups = dict[str, xr.Dataset]
ARVIZ_1 = not version("arviz").startswith("0.")
# A PyTensor Op defines its gradient in the method of this name.
GRADIENT_METHOD = "L_op" if version("pytensor").startswith("2.") else "pullback"

if not ARVIZ_1:
    import arviz as az


def copied(groups: InferenceGroups) -> InferenceGroups:
    """Copies of some datasets, to which variables can be added without changing the originals."""
    return {name: group.copy() for name, group in groups.items()}


def container(groups: Mapping[str, xr.Dataset], attrs: Mapping | None = None) -> InferenceData:
    """Put datasets into the container that the installed version of ArviZ uses."""
    idata = xr.DataTree.from_dict(dict(groups)) if ARVIZ_1 else az.InferenceData(**groups)
    idata.attrs = dict(attrs or {})
    return idata


def groups_of(idata: InferenceData) -> dict[str, xr.Dataset]:
    """The datasets in an ArviZ container of either version, by name."""
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    if not ARVIZ_1 and isinstance(idata, az.InferenceData):
        return dict(idata.items())
    raise TypeError(f"Expected the result of pm.sample or fit.idata, not {type(idata).__name__}.")


def sampled_posterior(groups: InferenceGroups) -> xr.Dataset:
    """The posterior draws as the sampler made them, before their covariance was corrected."""
    return groups.get("posterior_unadjusted", groups["posterior"])


def draws_of(group: xr.Dataset, name: str) -> np.ndarray:
    """A variable's draws, one chain after another. Shape (N, ...)."""
    values = group.variables[name].transpose("chain", "draw", ...).values
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


class ChainHooks:
    """A base for step methods, whose `begin_chain` is called before each chain on either stack.

    One version of PyMC starts a chain with `set_rng`, and the other with `setup_chain`.
    """

    def begin_chain(self, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def set_rng(self, rng: Any) -> None:
        self.begin_chain(np.random.default_rng(rng))

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        self.begin_chain(np.random.default_rng(rng))
