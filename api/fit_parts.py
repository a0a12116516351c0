"""`FitParts`: everything that a `Fit` holds, gathered in one value.

The methods of `Fit` pass this value to the functions that do their work. `LID`, the linearly
interpolated density, is the one model that gives the response a whole distribution, or law.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, flag
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.stack import InferenceGroups, sampled_posterior
from pymc_quantile.inference.draws import JointDraws, tail_of
from pymc_quantile.inference.layout import FittedRows, Layout
from pymc_quantile.prediction.distribution import Distribution
from pymc_quantile.prediction.predictor import Predictor
from pymc_quantile.prediction.scale import Scale
from pymc_quantile.reporting.report import Report

if TYPE_CHECKING:
    from pymc_quantile.extensions.groups.effects import Effects


class FitParts(NamedTuple):
    """A fit's draws, with what it keeps of its formula, its rows and its likelihood."""

    draws: JointDraws  # The draws of the formula's coefficients, at all quantile levels.
    design: Design  # The fitted formula, which turns a new table into a design matrix.
    rows: FittedRows  # The fitted rows, or the reason why the fit does not hold them.
    distribution: Distribution | None  # The response's whole distribution, which only `LID` has.
    effects: Effects | None  # The draws of any random or fixed effects.
    custom: Any = None  # A `Custom` fit has its model and its variables' draws here.

    @property
    def groups(self) -> InferenceGroups:
        """The datasets that ArviZ calls groups, such as "posterior", by name."""
        return self.draws.groups

    @property
    def layout(self) -> Layout:
        return self.draws.layout

    @property
    def report(self) -> Report:
        return self.draws.report

    @property
    def predictive_draws(self) -> Array:
        """The draws from which new responses are simulated, with the chains joined.

        For `LID` they are of theta, the K coefficient vectors behind its distribution. Otherwise
        they are of beta at the K fitted levels. The shape is (draws, K, terms).
        """
        if self.distribution is None:
            return np.concatenate(self.groups["posterior"]["beta"].values)
        return np.concatenate(sampled_posterior(self.groups)["theta"].values)

    def predictor(
        self, scale: str = "formula", effects: bool = True, unseen: str = "raise"
    ) -> Predictor:
        """A predictor of the fit's quantiles. It checks these arguments of `Fit.predict`."""
        draws = self.draws
        needs_draws = self.layout.is_resampled or self.layout.allowed is not None
        return Predictor(
            self.design,
            self.layout,
            draws.gaussian,
            self.effects if flag(effects, "effects") else None,
            scale=Scale.named(scale, self.design.response),
            lenient=is_lenient(unseen),
            excess=tail_of(self.layout, self.groups["posterior"]),
            withheld=draws.withheld if draws.withheld.either.any() else None,
            support=self.layout.support if scale == "response" else None,
            solutions=draws.distinct if needs_draws else None,
        )

    def required_law(self, purpose: str) -> Distribution:
        """The response's distribution. If the fit has none, raise that `purpose` needs one."""
        if self.distribution is not None:
            return self.distribution
        if self.layout.imputations and self.report.title == "LID":
            raise ValueError(f"A pooled fit has no {purpose}. Average that of each table's fit.")
        raise ValueError(
            f"{purpose} needs a distribution for the response, and {self.report.title} has a "
            "working likelihood for some quantiles only. Use LID, or compare fits by evaluate."
        )


def is_lenient(unseen: str) -> bool:
    """Whether the user's `unseen=` asks for NaN, and not an error, at an unseen category."""
    if not isinstance(unseen, str) or unseen not in ("raise", "nan"):
        raise ValueError(f'unseen must be "raise" or "nan", not {unseen!r}.')
    return unseen == "nan"
