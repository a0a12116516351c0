"""The `ALD` template."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_quantile.adjustments.checks import assumptions
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.levels import as_levels
from pymc_quantile.engine.loss import thinned
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.fitting import compatibility as can
from pymc_quantile.fitting.method import Method
from pymc_quantile.fitting.samplers import (
    ADA_IS,
    COORDINATE,
    DRAM,
    GIBBS,
    LAPLACE,
    NUTS,
    WALKERS,
    SamplerMenu,
)
from pymc_quantile.models.ald import ALDLikelihood, as_sigma
from pymc_quantile.models.contract.posterior import Posterior
from pymc_quantile.models.priors.families import Flat, as_priors
from pymc_quantile.models.priors.penalty import Penalty
from pymc_quantile.models.priors.shrinkage import Shrinkage, screen
from pymc_quantile.reporting.report import Intervals
from pymc_quantile.templates.template import Template

DENSE = 0.8  # The share of a design that is not zero, above which it has few categories.


class ALD(Template):
    """Quantile regression by the asymmetric Laplace likelihood, with calibrated intervals.

    Parameters
    ----------
    formula : str
        As formulaic reads it, such as `"np.log(wage) ~ bs(age, df=4) + education * region"`.
        It may add pooled group effects, as in `"y ~ x + (1 + x | school)"`, and absorb fixed ones,
        as in `"y ~ x | firm + year"`. `s(age)` is a curve whose smoothness the data choose.
    data : pandas or Polars DataFrame
    quantiles : float or list of floats
        Levels strictly between 0 and 1. They are sorted.
    prior : one of `pmq.priors`, or a list of them, optional
        Flat by default.
    resolution : float, optional
        The unit to which the response was rounded. Each value is spread evenly over its interval.
    missing : "drop" or "raise"
        What to do about rows with a missing value in any column that is used.
    collinear : "raise" or "drop"
        What to do about a term that follows from those before it. The printed fit names those
        that are dropped.
    sigma : float, one float for each level, or "sample", optional
        The likelihood's scale. By default, the mean check loss of the classical median fit. One
        that is too far from that for valid intervals raises.
    lower, upper : float, column name or array, optional
        Censoring points. A censored response is recorded at its limit.
    event : column name or array, optional
        For survival times: true or 1 where the event was seen, and false or 0 where follow-up ended
        first. The chance of that may depend on the terms.
    weights : column name or array, optional
        Sampling weights. Only their ratios matter.
    frequency : column name or array, optional
        How many observations each row stands for.
    cluster : column name or array, or a list of two, optional
        Labels of groups whose rows may be dependent. Two give two-way clusters. With group effects,
        the default is the outermost factor that has groups enough.
    time : column name or array, optional
        Dates or numbers, over which the errors may be dependent. Lags follow their order. Beside
        lags or autocorrelated residuals, the default is the table's one column or index of dates.
    survey : Survey, optional
        A complex sample's design, in place of `weights` and `cluster`.
    efficient : bool
        Weight each row by its estimated density at the quantile. Under heteroscedasticity that
        shortens the intervals, provided that the quantile is linear in the terms.

    Examples
    --------
    >>> data = pmq.datasets.engel()
    >>> fit = pmq.ALD("foodexp ~ income", data, quantiles=[0.1, 0.5, 0.9]).fit(random_seed=1)
    >>> fit.summary()["estimate"].xs("income", level="term").round(1).tolist()
    [0.4, 0.6, 0.7]

    References
    ----------
    Yang, Wang and He (2016). Posterior inference in Bayesian quantile regression with asymmetric
    Laplace likelihood. International Statistical Review 84.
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
        sigma: Any = None,
        lower: Any = None,
        upper: Any = None,
        event: Any = None,
        weights: Any = None,
        frequency: Any = None,
        cluster: Any = None,
        time: Any = None,
        survey: Any = None,
        efficient: bool = False,
    ) -> None:
        sampled = isinstance(sigma, str)
        if sampled and sigma != "sample":
            raise ValueError(f'sigma must be a positive number, None or "sample", not {sigma!r}.')
        fixed = None
        if sigma is not None and not sampled:
            tau = as_levels(quantiles)
            fixed = as_sigma(sigma, len(tau))[np.argsort(tau)]
        method = ALDMethod(
            priors=as_priors(prior, shrinkage=True),
            resolution=resolution,
            efficient=efficient,
            sigma=fixed,
            sampled=sampled,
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
class ALDMethod(Method):
    sigma: Array | None = None  # (L,), if the user fixed it.
    sampled: bool = False  # Whether sigma is sampled.

    title = "ALD"
    kind = ALDLikelihood
    estimates_classically = True
    efficiency = 0.5  # The sandwich squares the covariance, and so doubles its Monte Carlo error.
    bend = 0.3  # Less than others need, since the sandwich allows for a smoothness in doubt.

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self._shrinkage) > 1:
            raise ValueError("A shrinkage prior cannot go with another.")

    @property
    def features(self) -> dict[str, Any]:
        own = {can.SHRINKAGE: self._shrinkage, can.SAMPLED_SIGMA: self.sampled}
        return super().features | own | {can.SIGMA: self.sampled or self.sigma is not None}

    def screened(self, rows: Data, tau: Array) -> Data:
        wide = rows.frequency.sum() <= len(rows.basis.terms) and rows.seen.all()
        return (
            rows.only_terms(screen(Equations.of(rows, tau))) if self._shrinkage and wide else rows
        )

    @property
    def centres_on_classical(self) -> bool:
        return self._by_default

    @property
    def tempers_smooths(self) -> bool:
        return all(isinstance(prior, Flat) for prior in self.priors)

    def likelihood(self, rows: Equations) -> ALDLikelihood:
        if rows.smooths.sigma is not None:
            return ALDLikelihood(rows, rows.smooths.sigma * rows.smooths.temperatures)
        if self._by_default:
            return ALDLikelihood.by_default(rows)
        if self.sigma is not None:
            return ALDLikelihood(rows, self.sigma)
        scale = self._shrinkage[0]._sigma(rows) if self._shrinkage else rows.solutions.default_sigma
        return ALDLikelihood(rows, np.full(len(rows.tau), scale), self.sampled)

    def samplers(self, rows: Equations, prior: Penalty) -> SamplerMenu:
        suitable = [ADA_IS, DRAM, COORDINATE, GIBBS, NUTS]
        if rows.censored or not rows.seen.all() or np.isfinite(prior.cap).any():
            suitable.remove(GIBBS)  # These are not conjugate.
        if rows.censored or prior.cap.size:  # With walls, plateaus or cusps, no normal is near.
            return SamplerMenu(suitable, automatic=[ADA_IS, COORDINATE])
        walkers = [WALKERS] * (not (self.sampled or prior.couples(len(rows.tau))))
        # Along a category's own axis, the coordinate sampler reads few rows and minds no skew.
        quicker = walkers if rows.smooths or np.mean(thinned(rows.basis.X) != 0) > DENSE else []
        return SamplerMenu([*suitable, *walkers, LAPLACE], automatic=[ADA_IS, *quicker, COORDINATE])

    def intervals(self, posterior: Posterior, adjusted: bool) -> Intervals:
        values = dict.fromkeys(f"{sigma:.4g}" for sigma in _likelihood(posterior).sigma)
        sigma = "sigma sampled" if self.sampled else f"sigma = {', '.join(values)}"
        factors = ", with the Li-He factors" if self._shrinkage else ""
        return Intervals(f"calibrated by the Yang-Wang-He sandwich{factors}", sigma)

    def warnings(
        self, design: Design, posterior: Posterior, beta: Array, as_built: bool
    ) -> list[QuantileWarning]:
        self.require_valid(posterior)  # With group effects, only now is the noise known.
        if not self._shrinkage:
            return []
        rows = posterior.likelihood.equations
        return assumptions.screened_terms(design.terms, rows) + assumptions.small_effects(rows)

    def require_valid(self, posterior: Posterior) -> None:
        """Raise if a sigma that is not the default is too far from the size of the residuals."""
        if self._by_default:
            return
        remedy = "Leave sigma= out."
        if self.sigma is None and self._shrinkage:
            remedy = "Leave standardize=False out of the prior, or rescale the response."
        likelihood = _likelihood(posterior)
        assumptions.require_moderate_sigma(likelihood.equations, likelihood.typical_sigma, remedy)

    @property
    def _shrinkage(self) -> list[Shrinkage]:
        return [prior for prior in self.priors if isinstance(prior, Shrinkage)]

    @property
    def _by_default(self) -> bool:
        return self.sigma is None and not (self.sampled or self._shrinkage)


def _likelihood(posterior: Posterior) -> ALDLikelihood:
    assert isinstance(posterior.likelihood, ALDLikelihood)
    return posterior.likelihood
