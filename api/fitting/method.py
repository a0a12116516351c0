"""`Method`: what sets one template apart from the others, at each step of a fit.

A template is a model that a user has specified and not yet fitted, such as
`pmq.ALD(formula, data)`. All templates share the same steps: setting up (all that precedes
sampling), sampling, calibrating and reporting. Wherever they differ, the step asks the template's
`Method` what to do. To calibrate draws is to give them the spread of valid intervals, usually that
of a sandwich covariance.

Levels are quantile levels. The classical fit is the one that minimises the check loss. A smooth is
a penalised spline, such as `s(x)` in a formula. A large table's reduction is a few weighted rows
that give the same posterior.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from pymc_quantile.adjustments.linear import adjust_targets
from pymc_quantile.adjustments.targets import Target
from pymc_quantile.engine.arrays import Array, flag, positive_number
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.evidence import BEND
from pymc_quantile.engine.stack import InferenceGroups
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.fitting.compatibility import EFFICIENT, PRIOR_FUNCTION
from pymc_quantile.fitting.samplers import FOR_ANY_DENSITY, SamplerMenu
from pymc_quantile.models.contract.likelihood import Likelihood
from pymc_quantile.models.contract.posterior import Posterior
from pymc_quantile.models.contract.record import Record
from pymc_quantile.models.priors.families import Prior
from pymc_quantile.models.priors.from_pymc import FromFunction
from pymc_quantile.models.priors.penalty import Penalty
from pymc_quantile.reporting.report import Intervals


@dataclass(frozen=True, eq=False, kw_only=True)
class Method(ABC):
    """A template's validated options, and the answers that the steps of a fit ask of them.

    A method holds no data, and calls none of the steps. A subclass must give a `title`, a `kind`,
    a `likelihood` and its `intervals`. Every other member has a default.
    """

    priors: list[Prior]
    resolution: float | None = None  # The unit to which the user says the response was rounded.
    efficient: bool = False  # Whether rows are weighted by their estimated density at the quantile.

    title: ClassVar[str]  # The template's name, as the printed fit shows it.
    kind: ClassVar[type[Likelihood]]  # The class of its working likelihood.
    efficiency: ClassVar[float] = 0.25  # The share of the draws that the ESS should reach.
    # Whether, under a flat prior, it estimates the same coefficients as the classical fit.
    estimates_classically: ClassVar[bool] = False
    takes_limits: ClassVar[bool] = False  # Whether its likelihood allows for `lower=` and `upper=`.
    # Whether its likelihood reads the rows only through the check loss or its gradient. Only then
    # may a large table be replaced by a few weighted rows with the same loss.
    allows_reduction: ClassVar[bool] = False
    bend: ClassVar[float] = BEND  # How firmly a smooth is kept from shrinking to a straight line.

    def __post_init__(self) -> None:
        if self.resolution is not None:
            positive_number(self.resolution, "resolution")
        flag(self.efficient, "efficient")

    # What the set-up asks.

    @property
    def features(self) -> dict[str, Any]:
        """Features by their names in `compatibility.py`, with a true value for those in use."""
        has_function = any(isinstance(prior, FromFunction) for prior in self.priors)
        return {self.title: True, EFFICIENT: self.efficient, PRIOR_FUNCTION: has_function}

    def suited_to(self, tau: Array, row_count: int) -> tuple[Method, list[QuantileWarning]]:
        """The method to use at these quantile levels, with a note if it is not this one."""
        return self, []

    def screened(self, rows: Data, tau: Array) -> Data:
        """The rows with only those terms that the method will fit. By default it fits them all."""
        return rows

    def collapses_on(self, rows: Data) -> bool:
        """Whether tied responses would make the posterior improper, even far from the fit."""
        return False

    @property
    def tempers_smooths(self) -> bool:
        """Whether a smooth's posterior may be made wider, because a sandwich will calibrate it."""
        return False

    @property
    def keeps_order(self) -> bool:
        """Whether the levels must not cross, so that a large table's reduction must check that."""
        return False

    @abstractmethod
    def likelihood(self, rows: Equations) -> Likelihood:
        """The working likelihood of these rows."""

    def require_valid(self, posterior: Posterior) -> None:  # noqa: B027 (most methods need no check)
        """Raise if the method's options cannot give valid intervals for this posterior."""

    # What sampling and calibration ask.

    def samplers(self, rows: Equations, prior: Penalty) -> SamplerMenu:
        """The samplers that suit the posterior of these rows under this prior."""
        return FOR_ANY_DENSITY

    def efficiency_on(self, rows: Equations) -> float:
        """The effective sample size to aim for on these rows, as a share of the draws.

        With smooths it is half of `efficiency`, since a curve mixes better than its worst
        coefficient does.
        """
        return self.efficiency if rows.smooths.lam is None else self.efficiency / 2

    def calibrated(
        self, groups: InferenceGroups, posterior: Posterior, as_built: bool
    ) -> InferenceGroups:
        """The draws with the spread of valid intervals: by default, the sandwich if one is needed.

        `as_built` is false if the user has added to the template's model.
        """
        record = Record.of_posterior(posterior, as_built)
        scale = None if record.equations.smooths.shape is None else posterior.rough_scale
        return adjust_targets(
            groups, [Target(record, [record.beta])], "sandwich", scale=scale
        ).groups

    # What the printed fit asks.

    def description(self, posterior: Posterior) -> dict[str, str]:
        """Any lines that the method adds to the printed header, by their labels."""
        return {}

    @abstractmethod
    def intervals(self, posterior: Posterior, adjusted: bool) -> Intervals:
        """How the fit's intervals were made, in the words of the printed fit."""

    def warnings(
        self, design: Design, posterior: Posterior, beta: Array, as_built: bool
    ) -> list[QuantileWarning]:
        """Check the method's own assumptions, given calibrated draws (draws, levels, terms)."""
        return []

    @property
    def centres_on_classical(self) -> bool:
        """Whether the posterior mean should lie near the classical fit, under a flat prior."""
        return False
