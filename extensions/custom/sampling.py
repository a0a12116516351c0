"""Drawing from the posterior of a `Custom` model.

The model's log density is compiled once, and serves the fit and every fold. "auto" tries adaptive
importance sampling (Ada-IS) on a small model, and otherwise Hamiltonian Monte Carlo (HMC). A model
that has no gradient gets a random walk (DRAM) instead, and one with discrete variables `pm.sample`.

A point is one draw's d values, on their unconstrained scale.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.blocking import DictToArrayBijection
from pytensor.gradient import NullTypeGradError

from pymc_quantile.adjustments.checks.convergence import MIN_ESS, Diagnostics
from pymc_quantile.adjustments.own_models.moving import side_by_side
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.limits import require_fitting_draws
from pymc_quantile.engine.stack import InferenceGroups, draws_of
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.custom.model import ModelGraph, starting_point
from pymc_quantile.extensions.custom.structure import as_function
from pymc_quantile.fitting.model_sampling import as_model_groups, run_pymc
from pymc_quantile.fitting.samplers import ADA_IS, DRAM, LocatedDensity, Sampler, first_to_converge
from pymc_quantile.fitting.sampling import Sampled
from pymc_quantile.samplers.model_hmc import climb, model_hmc
from pymc_quantile.samplers.plan import Draws, Plan
from pymc_quantile.samplers.search import locate, point_in_support
from pymc_quantile.samplers.steps.model_density import compile_graph
from pymc_quantile.samplers.steps.sample_model import at_points

SAMPLERS = "auto", "ada_is", "dram", "hmc", "nuts"
# These constants affect the speed alone.
MOST_DIMENSIONS_FOR_IMPORTANCE = 15
WORK_PER_CALL = 100_000  # One evaluation of a compiled model costs this many multiplications,
WORK_PER_QUANTILE = 60  # and this many more for each row at each level.
USUAL_DRAWS = 4000  # A fit has this many draws by default, over all of its chains.
# HMC's ESS should reach this share of its draws. The slowest variable is usually the SD of a
# hierarchy, which need only pass the usual check.
HMC_EFFICIENCY = MIN_ESS / USUAL_DRAWS


def _hmc(target: LocatedDensity, plan: Plan, rng: np.random.Generator) -> Draws:
    plan = replace(plan, efficiency=HMC_EFFICIENCY)
    return model_hmc(target.density, target.start, plan, rng)  # type: ignore[arg-type]


HMC = Sampler("hmc", _hmc)


def diagnosed(groups: InferenceGroups, model: pm.Model, sampler: str) -> Sampled:
    """Draws that another library made, with the diagnostics of every free variable that moves."""
    posterior = groups["posterior"]
    values = side_by_side(posterior, [rv.name for rv in model.free_RVs]).astype(float)
    values = values[:, np.ptp(values, axis=0) > 0] if np.ptp(values, axis=0).any() else values
    by_chain = values.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)
    return Sampled(groups, Diagnostics.of_chains(by_chain), sampler)


@dataclass(frozen=True, eq=False)
class ModelSampler:
    """A model's compiled log density, and the means to sample it. It follows the model's data."""

    graph: ModelGraph

    def check(self, sampler: Any) -> None:
        """Raise unless the user's `sampler=` suits the model."""
        suitable = ("auto", "nuts") if self.graph.model.discrete_value_vars else SAMPLERS
        if not isinstance(sampler, str) or sampler not in suitable:
            raise ValueError(
                f"sampler={sampler!r} does not suit this model. Use one of {listing(suitable)}."
            )

    def sample(self, sampler: str, plan: Plan, rng: np.random.Generator) -> Sampled:
        """Draw every variable and deterministic but the quantile itself."""
        model = self.graph.model
        if sampler == "nuts" or model.discrete_value_vars:
            return self._by_pymc(plan, rng)
        size = len(self._start)
        work = WORK_PER_CALL + WORK_PER_QUANTILE * self._quantile_count + size**2
        samplers = self._samplers(sampler)
        target = LocatedDensity(self, self._frame(samplers[0], rng))
        draws = first_to_converge(samplers, target, replace(plan, work=work), rng)
        with np.errstate(all="ignore"):
            variables = at_points(self._recorded, self._variables, draws.points)
        return Sampled(as_model_groups(model, draws, variables), draws.diagnostics, draws.sampler)

    def require_enough(self, plan: Plan) -> None:
        """Raise unless the plan's draws can be calibrated, and can be stored."""
        require_fitting_draws(plan.total, len(self._start))

    def median_quantiles(self, posterior: xr.Dataset, rows: Array) -> Array:
        """The posterior median (L, rows) of the quantiles, in the rows that a mask picks."""
        draws = (draws_of(posterior, rv.name) for rv in self.graph.model.free_RVs)
        with np.errstate(all="ignore"):
            by_draw = [self._quantile(*draw)[:, rows] for draw in zip(*draws, strict=True)]
        return np.median(by_draw, axis=0)

    def log_density(self, point: Array) -> float:
        with np.errstate(all="ignore"):
            value = float(self.with_gradient(point)[0])
        return value if value < np.inf else -np.inf  # Overflow and NaN count as impossible.

    @cached_property
    def with_gradient(self) -> Callable[[Array], Any]:
        """A function of a point that gives its log density, and then its gradient if it has one."""
        (log_density, *_), point = self._in_one_vector
        outputs = [log_density] if self._gradient is None else [log_density, self._gradient]
        return compile_graph([point], outputs)

    def _samplers(self, name: str) -> list[Sampler]:
        """The samplers to try, in order."""
        if name == "hmc" and self._gradient is None:
            raise ValueError('This model has no gradient, which sampler="hmc" needs. Use "auto".')
        if name != "auto":
            return [sampler for sampler in (ADA_IS, DRAM, HMC) if sampler.name == name]
        chain = DRAM if self._gradient is None else HMC
        return [ADA_IS, chain] if len(self._start) <= MOST_DIMENSIONS_FOR_IMPORTANCE else [chain]

    def _frame(self, first: Sampler, rng: np.random.Generator) -> Gaussian:
        """A rough normal approximation to the posterior, from which the `first` sampler starts."""
        frame = Gaussian(self._start, np.eye(len(self._start)))
        if not np.isfinite(self.log_density(frame.mean)):
            frame = frame._replace(mean=point_in_support(self, frame, rng))
        if self._gradient is not None:
            frame = climb(self, frame.mean, rng)
        return frame if first is HMC else locate(self, frame, rng)

    def _by_pymc(self, plan: Plan, rng: np.random.Generator) -> Sampled:
        """Run `pm.sample`, which gives NUTS the continuous variables and others a suitable step."""
        model = self.graph.model
        names = [tensor.name for tensor in self._recorded]
        every_group = run_pymc(model, plan, rng, shown=False, var_names=names)
        groups = {name: every_group[name] for name in ("posterior", "sample_stats")}
        return diagnosed(groups, model, "nuts")

    @property
    def _recorded(self) -> list[Any]:
        model = self.graph.model
        tensors = model.free_RVs + model.deterministics
        return [tensor for tensor in tensors if tensor is not self.graph.quantile]

    @property
    def _quantile_count(self) -> int:
        coords = self.graph.model.coords
        return len(coords["tau"]) * len(coords["row"])

    @cached_property
    def _initial_values(self) -> dict[str, Array]:
        point = starting_point(self.graph.model)
        return {value.name: point[value.name] for value in self.graph.model.value_vars}

    @cached_property
    def _start(self) -> Array:
        return DictToArrayBijection.map(self._initial_values).data.astype(float)

    @cached_property
    def _in_one_vector(self) -> tuple[list[Any], Any]:
        """The log density and the recorded variables as tensors of a point, and that point."""
        model = self.graph.model
        outputs = [model.logp(), *model.replace_rvs_by_values(self._recorded)]
        return pm.pytensorf.join_nonshared_inputs(self._initial_values, outputs, model.value_vars)

    @cached_property
    def _gradient(self) -> Any:
        """The gradient of the log density as a tensor, or None if some operation has none."""
        (log_density, *_), point = self._in_one_vector
        try:
            return pytensor.grad(pm.pytensorf.rewrite_pregrad(log_density), point)
        except (NotImplementedError, NullTypeGradError):
            return None

    @cached_property
    def _variables(self) -> Callable[[Array], list[Array]]:
        (_, *variables), point = self._in_one_vector
        return compile_graph([point], [pt.as_tensor_variable(tensor) for tensor in variables])

    @cached_property
    def _quantile(self) -> Callable[..., Array]:
        """The quantiles of the model's rows, as a function of its free variables."""
        inputs = {rv: rv.type() for rv in self.graph.model.free_RVs}
        return as_function(self.graph.quantile, inputs, self.graph.observations)
