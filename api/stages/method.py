"""What sets one template apart from the others."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from pymc_quantile.adjustments.adjust import adjust_groups
from pymc_quantile.adjustments.targets import Target
from pymc_quantile.engine.arrays import Array, flag, positive_number
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.smooths.evidence import BEND
from pymc_quantile.engine.stack import Groups
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.models.contract.likelihood import Likelihood
from pymc_quantile.models.contract.posterior import Posterior
from pymc_quantile.models.contract.record import Record
from pymc_quantile.models.priors.families import Prior
from pymc_quantile.models.priors.penalty import Penalty
from pymc_quantile.results.report import Intervals
from pymc_quantile.stages.compatibility import EFFICIENT
from pymc_quantile.stages.samplers import ADA_IS, DRAM, Samplers

if TYPE_CHECKING:
    from pymc_quantile.stages.path import Setup
    from pymc_quantile.stages.table import Table


@dataclass(frozen=True, eq=False, kw_only=True)
class Method(ABC):
    """A template's validated options, and its part in each stage. It holds no data.

    A subclass must give a `title`, `kind`, `likelihood` and `intervals`. The others have defaults.
    """

    priors: list[Prior]
    resolution: float | None = None
    efficient: bool = False

    title: ClassVar[str]
    kind: ClassVar[type[Likelihood]]
    efficiency: ClassVar[float] = 0.25  # The ESS to aim for, as a share of the draws.
    estimates_classically: ClassVar[bool] = False  # Whether a flat prior gives quantreg's estimand.
    takes_limits: ClassVar[bool] = True
    bend: ClassVar[float] = BEND  # How firmly a smooth is kept from being a straight line.

    def __post_init__(self) -> None:
        if self.resolution is not None:
            positive_number(self.resolution, "resolution")
        flag(self.efficient, "efficient")

    # Rows.

    @property
    def features(self) -> dict[str, Any]:
        """Whether it has each of those that `compatibility` names."""
        return {self.title: True, EFFICIENT: self.efficient}

    def arranged(self, table: "Table", prepare: Callable[["Method", "Table"], "Setup"]) -> "Setup":
        """Its setup, given the usual way to prepare one."""
        return prepare(self, table)

    def screened(self, rows: Data, tau: Array) -> Data:
        """The rows with fewer terms, for a method that can do without some."""
        return rows

    def collapses_on(self, rows: Data) -> bool:
        """Whether ties would make the posterior improper, wherever they lie."""
        return False

    @property
    def centres_on_classical(self) -> bool:
        """Whether its posterior mean should be near the classical fit, if the prior is flat."""
        return False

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
    def likelihood(self, rows: Equations) -> Likelihood: ...

    def samplers(self, rows: Equations, prior: Penalty) -> Samplers:
        return Samplers(suitable=[ADA_IS, DRAM], automatic=[ADA_IS, DRAM])

    def efficiency_on(self, rows: Equations) -> float:
        """Half with smooths, since a curve mixes far better than its worst coefficient."""
        return self.efficiency if rows.smooths.lam is None else self.efficiency / 2

    def calibrated(self, groups: Groups, posterior: Posterior, as_built: bool) -> Groups:
        """By default, the sandwich if the likelihood needs it."""
        record = Record.of_posterior(posterior, as_built)
        scale = None if record.equations.smooths.shape is None else posterior.rough_scale
        return adjust_groups(groups, [Target(record, [record.beta])], "sandwich", scale=scale)[0]

    # The printed fit.

    def description(self, posterior: Posterior) -> dict[str, str]:
        """Any lines to add to the header."""
        return {}

    @abstractmethod
    def intervals(self, posterior: Posterior, adjusted: bool) -> Intervals:
        """How they came about."""

    def warnings(
        self, setup: "Setup", posterior: Posterior, beta: Array, as_built: bool
    ) -> list[QuantileWarning]:
        """The checks of this method's own assumptions, given calibrated draws (N, L, p)."""
        return []
