"""What sets one template apart from the others."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from pymc_quantile.adjustments.adjust import adjust_groups
from pymc_quantile.adjustments.targets import Target
from pymc_quantile.engine.arrays import Array, flag, positive_number
from pymc_quantile.engine.data.problem import Problem
from pymc_quantile.engine.data.rounding import Rounding
from pymc_quantile.engine.formula.response import Response
from pymc_quantile.engine.smooths.evidence import BEND
from pymc_quantile.engine.stack import Groups
from pymc_quantile.models.contract.likelihood import Likelihood
from pymc_quantile.models.contract.posterior import Posterior
from pymc_quantile.models.contract.record import Record
from pymc_quantile.models.priors.families import Prior
from pymc_quantile.stages.samplers import ADA_IS, DRAM, Samplers

if TYPE_CHECKING:
    from pymc_quantile.stages.path import Setup


@dataclass(frozen=True, eq=False, kw_only=True)
class Method(ABC):
    """A template's validated options, and its part in each stage. It holds no data.

    A subclass must give a `title`, `likelihood` and `intervals`. The others have defaults.
    """

    priors: list[Prior]
    resolution: float | None = None
    efficient: bool = False

    title: ClassVar[str]
    efficiency: ClassVar[float] = 0.25  # The ESS to aim for, as a share of the draws.
    has_law: ClassVar[bool] = False  # Whether it describes whole rows, and so censored ones.
    bend: ClassVar[float] = BEND  # How firmly a smooth is kept from being a straight line.

    def __post_init__(self) -> None:
        if self.resolution is not None:
            positive_number(self.resolution, "resolution")
        flag(self.efficient, "efficient")

    # Rows.

    def screened(self, rows: Problem) -> Problem:
        """The rows with fewer terms, for a method that can do without some."""
        return rows

    def assumed_rounding(self, rows: Problem, response: Response) -> Rounding | None:
        """The interval over which to spread the response, where the user gave none."""
        return None

    @property
    def needs_all_rows(self) -> str | None:
        """What rules out a reduction of the rows, if anything does."""
        return self.title

    @property
    def rules_out_groups(self) -> str | None:
        """What has no valid answer beside group effects, if anything."""
        return self.title

    @property
    def rules_out_smooths(self) -> str | None:
        """What has no valid answer beside a penalised smooth, if anything."""
        return self.title

    @property
    def rules_out_events(self) -> str | None:
        """What has no valid answer beside censored times, if anything."""
        return "efficient=True" if self.efficient else None

    @property
    def tempers_smooths(self) -> bool:
        """Whether the posterior may be wider than the intervals, as a sandwich will mend that."""
        return False

    @property
    def keeps_order(self) -> bool:
        """Whether a reduction must keep the rows at which levels could cross."""
        return False

    # Posterior, draws and calibration.

    @abstractmethod
    def likelihood(self, rows: Problem) -> Likelihood: ...

    def samplers(self, posterior: Posterior) -> Samplers:
        return Samplers(suitable=[ADA_IS, DRAM], automatic=[ADA_IS, DRAM])

    def calibrated(self, groups: Groups, posterior: Posterior, as_built: bool) -> Groups:
        """By default, the sandwich if the likelihood needs it."""
        record = Record.of_posterior(posterior, as_built)
        return adjust_groups(groups, [Target(record, [record.beta])], "sandwich")[0]

    # The printed fit.

    def description(self, posterior: Posterior) -> dict[str, str]:
        """Any lines to add to the header."""
        return {}

    @abstractmethod
    def intervals(self, posterior: Posterior, adjusted: bool) -> str:
        """How they came about."""

    def warnings(self, setup: "Setup", beta: Array, as_built: bool) -> list[str]:
        """The checks of this method's own assumptions, given calibrated draws (N, L, p)."""
        return []
