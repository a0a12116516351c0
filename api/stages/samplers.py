"""The choices of `fit(sampler=...)`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pymc as pm

from pymc_quantile.engine.wording import listing
from pymc_quantile.samplers.coordinate import coordinate
from pymc_quantile.samplers.dram import dram
from pymc_quantile.samplers.gibbs import gibbs
from pymc_quantile.samplers.hamiltonian import hamiltonian
from pymc_quantile.samplers.importance import ada_is
from pymc_quantile.samplers.lid_moves import lid_coordinate
from pymc_quantile.samplers.normal.laplace import laplace
from pymc_quantile.samplers.normal.walkers import walkers
from pymc_quantile.samplers.plan import Draws
from pymc_quantile.samplers.steps import tuned
from pymc_quantile.samplers.steps.gibbs import ALDGibbs
from pymc_quantile.samplers.steps.lid import LIDMetropolis


class Sampler(NamedTuple):
    name: str
    run: Callable[..., Draws] | None  # On a `Factor`, with a plan and a generator.
    step: Any = None  # The step method that stands in for it in `pm.sample`.
    patience: int = 8  # Proposals for each draw that Ada-IS may spend before it gives way to this.


class Samplers(NamedTuple):
    """Those that suit a posterior, and those that "auto" tries, in order."""

    suitable: list[Sampler]
    automatic: list[Sampler]

    def named(self, name: Any) -> Sampler | None:
        """None for "auto"."""
        choices = {"auto": None} | {sampler.name: sampler for sampler in self.suitable}
        if not isinstance(name, str) or name not in choices:
            raise ValueError(
                f"sampler={name!r} does not suit this model. Use one of {listing(choices)}."
            )
        return choices[name]

    def tried(self, chosen: Sampler | None) -> list[Sampler]:
        """That one alone, or for None those of "auto"."""
        return [chosen] if chosen else self.automatic


def _on_density(sampler: Callable[..., Draws]) -> Callable[..., Draws]:
    """For a sampler that needs only a density and a start."""
    return lambda factor, plan, rng: sampler(factor.density, factor.start, plan, rng)


ADA_IS = Sampler("ada_is", _on_density(ada_is))
DRAM = Sampler("dram", _on_density(dram), tuned.DRAM, patience=40)
NUTS = Sampler("nuts", None, pm.NUTS)
COORDINATE = Sampler("coordinate", coordinate)
GIBBS = Sampler("gibbs", gibbs, ALDGibbs)
HMC = Sampler("hmc", hamiltonian)
WALKERS = Sampler("hmc", walkers)
LAPLACE = Sampler("laplace", laplace)
LID_MOVES = Sampler("coordinate", lid_coordinate, LIDMetropolis)
