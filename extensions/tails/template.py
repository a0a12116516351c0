"""`Tail`, the public class for extreme quantiles. It checks its arguments and sets up the fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_quantile.engine.arrays import probability
from pymc_quantile.engine.levels import DIGITS
from pymc_quantile.extensions.tails.fitting import TailMethod
from pymc_quantile.models.priors.argument import as_priors
from pymc_quantile.models.priors.families import Flat
from pymc_quantile.templates.ald import ALDMethod
from pymc_quantile.templates.template import Template


class Tail(Template):
    """Quantiles near the end of the data or beyond it, from a Pareto distribution for the tail.

    `ALD`, the asymmetric Laplace quantile regression, fits a less extreme level, the threshold. The
    excess over that has a generalised Pareto law, with a scale that is linear in the terms and one
    shape. The posterior is skewed, so estimates lie near its median, and intervals run between its
    percentiles.

    The fit predicts any level beyond the threshold, and its `idata` also holds `threshold`, `scale`
    and `shape`.

    Parameters
    ----------
    formula, data, prior, resolution, missing, collinear, weights, frequency, cluster, time, survey
        As for `ALD`, but with an intercept, and without groups or smooths. A prior applies to the
        coefficients at `quantiles`, and cannot be a shrinkage prior.
    quantiles : float or list of floats
        All in the upper tail, or all in the lower.
    threshold : float, optional
        A level, such as 0.95 or 0.05. By default it leaves `3 sqrt(rows)` rows beyond it, or ten
        for each term if that is more, but at most a quarter of them. If one of `quantiles` leaves
        more, it leaves twice as many as that. If their excesses are plainly not Pareto, it moves
        farther out, for as long as enough rows remain.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> x = rng.uniform(0, 2, 2000)
    >>> fit = pmq.Tail("y ~ x", {"x": x, "y": (1 + x) * rng.standard_t(4, 2000)}, 0.9999).fit()
    >>> fit.predict({"x": 1}, quantiles=[0.999, 0.99999])

    References
    ----------
    Davison and Smith (1990). Models for exceedances over high thresholds. Journal of the Royal
    Statistical Society B 52.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        quantiles: Any,
        *,
        threshold: float | None = None,
        prior: Any = None,
        resolution: float | None = None,
        missing: str = "drop",
        collinear: str = "raise",
        weights: Any = None,
        frequency: Any = None,
        cluster: Any = None,
        time: Any = None,
        survey: Any = None,
    ) -> None:
        if isinstance(threshold, int | float | np.number) and not 0 < threshold < 1:
            raise ValueError(
                f"threshold must be a level such as 0.95, and not {threshold}. For a value of the "
                "response, pass the share of rows that are at or below it."
            )
        level = None if threshold is None else round(probability(threshold, "threshold"), DIGITS)
        threshold_method = ThresholdMethod(priors=[Flat()], resolution=resolution)
        method = TailMethod(
            priors=as_priors(prior),
            resolution=resolution,
            threshold=level,
            threshold_method=threshold_method,
        )
        per_row = {"weights": weights, "frequency": frequency, "cluster": cluster, "time": time}
        super().__init__(
            method, formula, data, quantiles, missing, collinear, survey=survey, **per_row
        )


class ThresholdMethod(ALDMethod):
    """The `ALD` fit at the threshold, without the two remedies that `ALD` has for tied responses.

    It neither resamples the classical fit nor takes a heap of equal values as a censoring limit,
    because the Pareto law needs a response that is continuous at the threshold.
    """

    estimates_classically = False
    takes_limits = False
