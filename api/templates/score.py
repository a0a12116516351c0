"""The `Score` template: quantile regression by the score likelihood of Wu and Narisetty (2021).

The score is the gradient of the check loss at all quantile levels. The working log likelihood is
minus half of a quadratic form in that score, whose matrix is called the metric. The metric is the
inverse of the score's covariance, which gives the posterior a valid spread without adjustment.

A template is a model that a user has specified and not yet fitted, such as
`pmq.ALD(formula, data)`. `ScoreMethod` holds its options, without the data.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from pymc_quantile.adjustments.checks import assumptions, censoring
from pymc_quantile.engine.arrays import Array, flag
from pymc_quantile.engine.constraints import with_shapes
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.stack import InferenceGroups
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.instruments import checks
from pymc_quantile.extensions.instruments.likelihood import InstrumentedScore
from pymc_quantile.fitting.method import Method
from pymc_quantile.fitting.samplers import FOR_ANY_DENSITY, FOR_CHECK_LOSS, SamplerMenu
from pymc_quantile.fitting.sampling import beta_of
from pymc_quantile.models.contract.posterior import Posterior
from pymc_quantile.models.priors.argument import as_priors
from pymc_quantile.models.priors.penalty import Penalty
from pymc_quantile.models.score import CorrectedScore, ScoreLikelihood, corrected_score
from pymc_quantile.reporting.report import Intervals
from pymc_quantile.templates.template import Template


class Score(Template):
    """Quantile regression by the score likelihood, whose posterior is valid as it is.

    All levels are modelled jointly, so a prior may tie them together and they can be kept in
    order. Every prior is cut to a region of up to four standard errors around the data's own fit,
    since the likelihood levels off beyond it.

    It is the only model that takes instruments: in `y ~ x + [d ~ z]`, `d` is instrumented by
    `z`. The coefficients are then those of the quantile that a row would have if its `d` were set
    from outside. Where the instruments are weak, the summary gives the ends of confidence sets that
    are valid at any strength.

    Parameters
    ----------
    formula, data, quantiles, prior, resolution, missing, collinear
        As for `ALD`. Shrinkage priors are not supported.
    lower, upper, event, weights, frequency, cluster, time, survey, efficient
        As for `ALD`. Clusters must outnumber levels times terms.
    noncrossing : bool, optional
        Keep the fitted levels in order at every observed row. It is on unless there are
        instruments, where a crossing at a few odd rows should not move the effect of a treatment.
        By default it is also turned off, with a note, where it would move an estimate by a
        standard error.

    Examples
    --------
    >>> data = pmq.datasets.engel()
    >>> fit = pmq.Score("foodexp ~ income", data, quantiles=[0.25, 0.5, 0.75]).fit()
    >>> print(fit)

    References
    ----------
    Wu and Narisetty (2021). Bayesian multiple quantile regression for linear models using a score
    likelihood. Bayesian Analysis 16.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        quantiles: Any = 0.5,
        *,
        prior: Any = None,
        resolution: float | None = None,
        missing: str = "drop",
        collinear: str = "raise",
        lower: Any = None,
        upper: Any = None,
        event: Any = None,
        weights: Any = None,
        frequency: Any = None,
        cluster: Any = None,
        time: Any = None,
        survey: Any = None,
        efficient: bool = False,
        noncrossing: bool | None = None,
    ) -> None:
        method = ScoreMethod(
            priors=as_priors(prior),
            resolution=resolution,
            efficient=efficient,
            noncrossing=None if noncrossing is None else flag(noncrossing, "noncrossing"),
        )
        super().__init__(
            method,
            formula,
            data,
            quantiles,
            missing,
            collinear,
            lower=lower,
            upper=upper,
            event=event,
            weights=weights,
            frequency=frequency,
            cluster=cluster,
            time=time,
            survey=survey,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class ScoreMethod(Method):
    """The options of `Score`, and how they decide its likelihood, its samplers and its checks."""

    noncrossing: bool | None  # None keeps the levels in order unless that moves an estimate far.

    title = "Score"
    kind = ScoreLikelihood
    takes_limits = True
    allows_reduction = True
    estimates_classically = True

    @property
    def keeps_order(self) -> bool:
        return self.noncrossing is not False

    def likelihood(self, rows: Equations) -> ScoreLikelihood:
        likelihood = corrected_score(rows, self.noncrossing)
        if self.noncrossing is None and assumptions.moved_by_order(likelihood).any():
            return replace(likelihood, noncrossing=False)
        return likelihood

    def samplers(self, rows: Equations, prior: Penalty) -> SamplerMenu:
        if corrected_score(rows).metric_varies:
            # The coordinate sampler needs a metric that does not change with the coefficients.
            return FOR_ANY_DENSITY
        return FOR_CHECK_LOSS

    def calibrated(
        self, groups: InferenceGroups, posterior: Posterior, as_built: bool
    ) -> InferenceGroups:
        """Move the draws to obey any shape of a spline term, such as increasing.

        Nothing else is needed, since the score posterior's spread is valid as it is.
        """
        rows = posterior.likelihood.equations
        raw = groups["posterior"]
        if rows.smooths.shape is None:
            return super().calibrated(groups, posterior, as_built)
        ordered_at = rows.basis.X if posterior.likelihood.constrained else None
        beta = with_shapes(beta_of(groups), rows.smooths.shape, posterior.rough_scale, ordered_at)
        moved = raw.assign(beta=raw["beta"].copy(data=beta.reshape(raw["beta"].shape)))
        return groups | {"posterior": moved, "posterior_unadjusted": raw}

    def description(self, posterior: Posterior) -> dict[str, str]:
        likelihood = posterior.likelihood
        if isinstance(likelihood, InstrumentedScore):
            return checks.describe_instruments(likelihood)
        if isinstance(likelihood, CorrectedScore) and likelihood.curved:
            return {"Metric": "held fixed, and widened for a quantile that is not linear"}
        return {}

    def intervals(self, posterior: Posterior, adjusted: bool) -> Intervals:
        """Intervals come from the posterior, except at levels where instruments are weak."""
        ordered = ", non-crossing" if posterior.likelihood.constrained else ""
        usual = f"from the score posterior{ordered}, which needs no adjustment"
        if not isinstance(posterior.likelihood, InstrumentedScore):
            return Intervals(usual)
        weak = checks.weak_levels(posterior.likelihood)
        if not weak.any():
            return Intervals(usual)
        robust = "from the ends of sets that are robust to weak instruments"
        if weak.all():
            return Intervals(robust)
        levels = listing(posterior.likelihood.equations.tau[weak])
        return Intervals(f"{robust} at level {levels}, and otherwise from the score posterior")

    def warnings(
        self, design: Design, posterior: Posterior, beta: Array, as_built: bool
    ) -> list[QuantileWarning]:
        """Warnings about levels with no valid interval, and about the order of the levels."""
        likelihood = posterior.likelihood
        rows = likelihood.equations
        warnings = likelihood.warnings()
        order_was_dropped = not likelihood.constrained and corrected_score(rows).constrained
        if self.noncrossing:
            warnings += assumptions.forced_order(likelihood)
        elif self.noncrossing is None and order_was_dropped:
            warnings += assumptions.order_given_up()
        if not as_built:
            # A model that its user has added to is sampled whole. So a level that censoring leaves
            # unidentified is not sampled apart, as it otherwise would be, and may spoil the others.
            warnings += censoring.spoiled_levels(rows, beta)
        return warnings
