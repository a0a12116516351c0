"""What goes into a fit, and what comes out of it.

There are four kinds of fit: `plain.py` here, and `fitting.py` in the extensions for groups, tails
and ties. Each has a set-up, which holds all that is known before sampling, and one function from
that set-up and a `FitRequest` to a `FitResult`. The set-ups share no base class. Each offers what
`Setup` lists.

A template is a model that a user has specified, such as `pmq.ALD(formula, data)`, and its method
holds its options, without the data. To spread a rounded response is to jitter each value over the
interval that rounds to it. The classical fit is the one that minimises the check loss.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import pymc as pm

from pymc_quantile.adjustments.checks.convergence import Diagnostics
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.rounding import Rounding
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.stack import InferenceGroups
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.fitting.method import Method
from pymc_quantile.fitting.model import BuiltModel
from pymc_quantile.fitting.samplers import Sampler, choose_sampler, for_pymc_prior
from pymc_quantile.fitting.sampling import Sampled
from pymc_quantile.fitting.table import InMemoryTable, Table
from pymc_quantile.inference.layout import Layout
from pymc_quantile.models.contract.record import Record
from pymc_quantile.models.priors.families import AppliedPrior
from pymc_quantile.prediction.distribution import Distribution
from pymc_quantile.reporting.report import Intervals
from pymc_quantile.samplers.plan import Plan


@dataclass(frozen=True, eq=False, kw_only=True)
class FitRequest:
    """How one fit is to be sampled, and how much is wanted of it afterwards."""

    chains: int
    draws: int  # The number of draws in each chain.
    sampler: Sampler | None  # None leaves the choice to the library.
    rng: np.random.Generator
    show_progress: bool = False
    # A fold of cross-validation needs only the estimate, and a resample needs no warnings.
    wants_intervals: bool = True
    wants_warnings: bool = True
    extended_model: pm.Model | None = None  # `template.model`, if its user has added to it.
    own_draws: Sampled | None = None  # The user's own draws of `template.model`, to be calibrated.

    def plan(self, method: Method, equations: Equations) -> Plan:
        """What the samplers must deliver: the draws, and this method's effective sample size."""
        efficiency = method.efficiency_on(equations)
        return Plan(self.chains, self.draws, efficiency, needs_spread=self.wants_intervals)


class FitResult(NamedTuple):
    """The draws of a fit, with valid intervals, and what there is to say about them."""

    groups: InferenceGroups  # ArviZ's groups, such as "posterior".
    diagnostics: Diagnostics
    sampler: str
    intervals: Intervals
    warnings: list[QuantileWarning]
    record: Record | None = None  # The fitted rows, unless they were in a Dask frame.
    # The draws of the variable that the prior is on: beta, or the parameters of a curve that gives
    # beta at each level.
    prior_draws: Array | None = None
    distribution: Distribution | None = None  # The response's distribution, which only `LID` has.
    effects: Any = None  # The draws of any group effects.
    details: Mapping[str, str] = {}  # Lines that add to the printed header, or replace its own.


class PreliminaryFit(NamedTuple):
    """A classical or penalised fit that needs no sampling. Its residuals decide some defaults."""

    rows: Equations
    beta: Array  # Shape (levels, terms).

    @classmethod
    def of(cls, solved: Equations, rows: Equations | None = None) -> PreliminaryFit:
        """The classical solution of `solved`, which may be a large table's `rows` summed to few."""
        return cls(rows or solved, solved.solutions.classical @ solved.basis.to_beta.T)


class Setup(Protocol):
    """What templates and refits ask of a set-up. Each one is a frozen dataclass."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    # Why `fit` cannot sample what a user adds to `template.model`, or None if it can.
    cannot_sample_model: ClassVar[str | None]

    @property
    def method(self) -> Method: ...

    @property
    def table(self) -> Table: ...

    @property
    def rounding(self) -> Rounding | None:
        """The steps over which a rounded response has been spread, if it has."""

    @property
    def equations(self) -> Equations:
        """The rows that the fit describes, at the levels that it reports."""

    @property
    def prior(self) -> AppliedPrior: ...

    @property
    def layout(self) -> Layout: ...

    @property
    def size(self) -> int:
        """How many coefficients are drawn, or are reported if those are more."""

    @property
    def details(self) -> dict[str, str]:
        """The lines of the printed header that depend on the kind of fit, by their labels."""

    def preliminary_fit(self) -> PreliminaryFit: ...

    def model(self) -> BuiltModel:
        """The PyMC model that `template.model` shows."""

    def fit(self, request: FitRequest) -> FitResult: ...


def sampler_for(setup: Setup, name: Any, is_extended: bool = False) -> Sampler | None:
    """Read the user's `sampler=` against the samplers that suit this set-up's rows and prior.

    `is_extended` says that the user has added to `template.model`, which is then sampled whole.
    """
    menu = setup.method.samplers(setup.equations, setup.prior.penalty)
    # A fit that is made in stages applies its prior after the stage that `sampler=` is for.
    if setup.prior.model and not (is_extended or setup.cannot_sample_model):
        menu = for_pymc_prior(menu)
    return choose_sampler(name, menu)


def repeated_by_frequency(values: Any, table: Table, count: int) -> Any:
    """Turn a value for each of a table's rows into one for each of the `count` fitted rows.

    The two differ if each row was repeated `frequency` times before the fit, as it is when a
    rounded response is spread.
    """
    assert isinstance(table, InMemoryTable)
    return values if len(values) == count else values.repeat(table.rows.frequency.astype(int))
