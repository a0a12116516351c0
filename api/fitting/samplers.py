"""The one place that chooses a sampler.

Each model, such as `ALD`, declares a `SamplerMenu` of those that suit it. The choice is then made
in three steps. `choose_sampler` reads the user's `sampler=`. `samplers_to_try` turns "auto" into a
list. And `first_to_converge` runs that list on each independent part of the posterior, until one
succeeds.

Ada-IS is adaptive importance sampling, which is the quickest where the posterior is nearly normal.
"laplace" is a normal approximation by expectation propagation, which is for wide models.
DRAM is Metropolis with delayed rejection and an adaptive proposal.

A `Plan` says how many draws a sampler must return and what they may cost. Its goal is the effective
sample size at which the sampler may stop.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_quantile.engine.compiled import Density
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.contract.posterior import Factor
from pymc_quantile.samplers import blocks
from pymc_quantile.samplers.coordinate import coordinate
from pymc_quantile.samplers.dram import dram
from pymc_quantile.samplers.gibbs import gibbs
from pymc_quantile.samplers.hamiltonian import hamiltonian
from pymc_quantile.samplers.importance import ada_is
from pymc_quantile.samplers.laplace import laplace
from pymc_quantile.samplers.lid_moves import lid_coordinate
from pymc_quantile.samplers.plan import Draws, Plan, Unsuited
from pymc_quantile.samplers.steps import tuned
from pymc_quantile.samplers.steps.gibbs import ALDGibbs
from pymc_quantile.samplers.steps.lid import LIDMetropolis
from pymc_quantile.samplers.walkers import walkers


class Sampler(NamedTuple):
    """One value of `fit(sampler=...)`, and the code behind it."""

    name: str
    # The function that takes a `Factor`, which is one independent part of the posterior, with a
    # plan and a random generator. It is None for a sampler that only PyMC can run.
    run: Callable[..., Any] | None
    step: Any = None  # The step method that does the same work in `pm.sample`.
    # When this sampler is the fallback, Ada-IS may spend this many proposals on each draw first.
    patience: int = 8

    @property
    def needs_model(self) -> bool:
        """Whether the sampler runs only on a PyMC model, and not on our compiled densities."""
        return self.run is None


class SamplerMenu(NamedTuple):
    """The samplers that a user may name for a posterior, and those that "auto" tries, in order."""

    suitable: list[Sampler]
    automatic: list[Sampler]


class LocatedDensity(NamedTuple):
    """A log density and a rough normal approximation to it. Ada-IS and DRAM need no more."""

    density: Density
    start: Gaussian


def _on_density(sampler: Callable[..., Draws]) -> Callable[..., Draws]:
    """Let a sampler that takes a density and a start run on a `Factor` or a `LocatedDensity`."""
    return lambda target, plan, rng: sampler(target.density, target.start, plan, rng)


ADA_IS = Sampler("ada_is", _on_density(ada_is))
DRAM = Sampler("dram", _on_density(dram), tuned.DRAM, patience=40)
NUTS = Sampler("nuts", None, pm.NUTS)
COORDINATE = Sampler("coordinate", coordinate)
GIBBS = Sampler("gibbs", gibbs, ALDGibbs)
HMC = Sampler("hmc", hamiltonian)
WALKERS = Sampler("hmc", walkers)
LAPLACE = Sampler("laplace", laplace)
BLOCKS = Sampler(blocks.NAME, blocks.blocks)  # It takes a whole posterior, and not a `Factor`.
LID_MOVES = Sampler("coordinate", lid_coordinate, LIDMetropolis)

FOR_ANY_DENSITY = SamplerMenu(suitable=[ADA_IS, DRAM], automatic=[ADA_IS, DRAM])
FOR_CHECK_LOSS = SamplerMenu(suitable=[ADA_IS, DRAM, COORDINATE], automatic=[ADA_IS, COORDINATE])


def for_pymc_prior(menu: SamplerMenu) -> SamplerMenu:
    """What is left of a menu under a prior that is written in PyMC, which no kernel holds."""
    return SamplerMenu([BLOCKS, NUTS] if NUTS in menu.suitable else [BLOCKS], automatic=[BLOCKS])


def choose_sampler(name: Any, menu: SamplerMenu) -> Sampler | None:
    """Read the user's `sampler=`. The result is None for "auto"."""
    choices = {"auto": None} | {sampler.name: sampler for sampler in menu.suitable}
    if not isinstance(name, str) or name not in choices:
        raise ValueError(
            f"sampler={name!r} does not suit this model. Use one of {listing(choices)}."
        )
    return choices[name]


def samplers_to_try(menu: SamplerMenu, chosen: Sampler | None) -> list[Sampler]:
    """The chosen sampler alone, or the menu's automatic ones if none was chosen.

    The normal approximation does not serve every posterior, so the automatic ones stand behind it.
    """
    if chosen is LAPLACE:
        return list(dict.fromkeys([LAPLACE, *menu.automatic]))
    return [chosen] if chosen else menu.automatic


def first_to_converge(
    samplers: Sequence[Sampler],
    target: Factor | LocatedDensity,
    plan: Plan,
    rng: np.random.Generator,
) -> Draws:
    """Run each sampler in turn, until one converges with the effective sample size `plan.goal`.

    If none does, the last one's draws are returned.
    """
    if isinstance(target, Factor) and not target.likelihood.suits_importance:
        # Importance weights are bound to fail here, so Ada-IS runs only if it was named.
        samplers = [sampler for sampler in samplers if sampler is not ADA_IS] or samplers
    for sampler, fallback in pairwise(samplers):
        assert sampler.run is not None
        with suppress(Unsuited):
            draws = sampler.run(target, replace(plan, patience=fallback.patience), rng)
            if draws.diagnostics.meets(plan.goal):
                return draws
    assert samplers[-1].run is not None
    return samplers[-1].run(target, plan, rng)
