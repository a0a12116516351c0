"""The `Score` template."""

from typing import Any

import pymc as pm

from pymc_quantile._fit_parts import POTENTIAL
from pymc_quantile._template import Template
from pymc_quantile.models.alerts import listing
from pymc_quantile.models.arrays import Array, flag
from pymc_quantile.models.lack_of_fit import curved_levels
from pymc_quantile.models.priors import as_priors
from pymc_quantile.models.record import Record
from pymc_quantile.models.score import ScoreLikelihood


class Score(Template):
    """Quantile regression by the score likelihood, whose posterior is valid as it is.

    All levels are modelled jointly, so a prior may tie them together and they can be kept in
    order. Every prior is cut to a region of up to four standard errors around the data's own fit,
    since the likelihood levels off beyond it.

    Parameters
    ----------
    formula, data, quantiles, prior, resolution, missing
        As for `ALD`. Shrinkage priors are not supported.
    lower, upper, weights, frequency, cluster, efficient
        As for `ALD`. Clusters must outnumber levels times terms.
    noncrossing : bool
        Keep the fitted levels in order at every observed row.

    References
    ----------
    Wu and Narisetty (2021). Bayesian multiple quantile regression for linear models using a score
    likelihood. Bayesian Analysis 16.
    """

    _likelihood: ScoreLikelihood

    def __init__(
        self,
        formula: str,
        data: Any,
        quantiles: Any = 0.5,
        *,
        prior: Any = None,
        resolution: float | None = None,
        missing: str = "drop",
        lower: Any = None,
        upper: Any = None,
        weights: Any = None,
        frequency: Any = None,
        cluster: Any = None,
        efficient: bool = False,
        noncrossing: bool = True,
    ) -> None:
        self._noncrossing = flag(noncrossing, "noncrossing")
        super().__init__(
            formula,
            data,
            quantiles,
            priors=as_priors(prior),
            resolution=resolution,
            missing=missing,
            efficient=efficient,
            lower=lower,
            upper=upper,
            weights=weights,
            frequency=frequency,
            cluster=cluster,
        )

    def _configure(self) -> dict[str, str]:
        self._likelihood = ScoreLikelihood(self._problem, self._noncrossing)
        return {}

    @property
    def _needs_all_rows(self) -> str | None:
        return "efficient=True" if self._efficient else None

    @property
    def _keeps_order(self) -> bool:
        return self._noncrossing

    def _add_likelihood(self, model: pm.Model, beta: Any) -> None:
        self._likelihood.add_to(model, POTENTIAL, beta)

    def _misfit(self, gamma: Array) -> list[str]:
        if not self._problem.censored or not (curved := listing(curved_levels(self._problem))):
            return []
        return [
            f"At level {curved}, the quantile is not linear in these terms, which makes a "
            "censored Score's intervals too narrow. Add terms that let it curve, or use ALD."
        ]

    def _record(self, as_built: bool) -> Record:
        return Record("score", self._problem)

    def _calibration(self, adjusted: bool) -> str:
        ordered = ", non-crossing" * (self._noncrossing and len(self._problem.tau) > 1)
        return f"from the score posterior{ordered}, which needs no adjustment"
