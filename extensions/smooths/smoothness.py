"""The choice of each curve's penalty, which is made from the rows before any sampling.

A curve is a spline, and its penalty is a normal prior on its coefficients. A penalty has the right
strength only if the check loss has its true weight against it. That weight is each row's error
density at the quantile, divided by tau (1 - tau). So the steps are:

1. Fit the median, and then the spread of the errors around it, which may vary with the covariates.
2. Weight the rows by the inverse of that spread.
3. Fit each quantile level by Fisher scoring, with the penalties that make the data likeliest under
   a normal approximation (Wood and Fasiolo, 2017).

In shapes, L counts quantile levels, p coefficients and n rows. T is the transposed design. beta is
the coefficients of the design's columns, and gamma those of an orthonormal basis of the design. A
positive `bend` keeps a penalty from flattening its curve to a straight line. A posterior that is
`tempered` is widened, so that its mean averages over more rows.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, weighted_quantile
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.evidence import PenalisedPosterior, weak_penalties
from pymc_quantile.engine.equations.penalties import Smooths
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.loss import residual_cap, spread
from pymc_quantile.engine.threads import in_parallel
from pymc_quantile.extensions.smooths.fitter import Fitter, PenalisedLevel, ScaledRows
from pymc_quantile.extensions.smooths.spread import Spread
from pymc_quantile.extensions.survival.weighting import weighted_for_censoring

# The spread is fitted this many times. The first estimate also holds the error of a median that
# was fitted without it.
SPREAD_ROUNDS = 2


def with_smoothness(rows: Equations, tempered: bool, bend: float, even: bool = False) -> Equations:
    """Choose the penalties of the rows' smooths, and weight the rows by their inverse spread.

    If `even`, all rows are taken to have the same spread, and the posterior is not tempered.
    """
    median_fit = MedianFit.of(rows, bend, even)

    def fitted_values(at_one_level: Equations) -> Array:
        fitter = Fitter(median_fit.scaled(at_one_level), bend)
        tau = at_one_level.tau[0]
        start = fitter.start_from_median(tau, median_fit.median)
        return fitter.fit_allowing_for_dependence(tau, start).fit.mean @ fitter.T

    # The weights of censored survival times depend on the fit. Other rows are left as they are.
    rows = weighted_for_censoring(rows, fitted_values)
    weighted = median_fit.spread.weighted(rows)
    return replace(weighted, smooths=median_fit.penalties(rows, tempered and not even))


class MedianFit(NamedTuple):
    """The penalised fit at the median and the errors' spread around it, from which levels start.

    The fit is on a working design, in which the unpenalised columns have been made orthonormal.
    """

    to_beta: Array  # (p, p): converts coefficients of the working design to those of the original.
    median: PenalisedPosterior
    spread: Spread
    bend: float

    @classmethod
    def of(cls, rows: Equations, bend: float, even: bool = False) -> MedianFit:
        """Fit the median and the spread in turn. With `even` or censoring, the spread is flat."""
        to_beta = np.eye(rows.shape[1])
        is_free = ~rows.smooths.penalised
        if is_free.any():
            to_beta[np.ix_(is_free, is_free)] = rows.basis.only(is_free).to_beta
        T = _working_design(rows, to_beta)

        def fit_median(error_spread: Spread, start: PenalisedPosterior) -> PenalisedPosterior:
            scaled = ScaledRows(rows, T, error_spread.at(rows.basis.X))
            return Fitter(scaled, bend).fit_level(0.5, start).fit

        error_spread = Spread(np.zeros(len(is_free)))
        median = fit_median(error_spread, _least_squares(rows, T, rows.smooths.blocks))
        if not (even or _has_censoring(rows)):
            for _ in range(SPREAD_ROUNDS):
                error_spread = Spread.of(rows, np.abs(rows.y - median.mean @ T))
                median = fit_median(error_spread, median)
        return cls(to_beta, median, error_spread, bend)

    def scaled(self, rows: Equations) -> ScaledRows:
        """Some rows, together with their working design and the fitted spread of their errors."""
        return ScaledRows(rows, _working_design(rows, self.to_beta), self.spread.at(rows.basis.X))

    def penalties(
        self,
        rows: Equations,
        tempered: bool,
        exact: Equations | None = None,
        starts: Array | None = None,
    ) -> Smooths:
        """Fit every quantile level, and return the rows' `smooths` with their penalties filled in.

        The `rows` must not yet be weighted by their spread. If they are a sample of a Dask frame,
        then `exact` is a smaller set of weighted rows that have the whole table's quantile scores,
        for any gamma near `starts` (L, p).
        """
        typical = self.scaled(rows)
        to_gamma = rows.basis.to_gamma @ self.to_beta
        # Levels can share one Gram matrix, unless each level has different weights.
        shared_gram = typical.gram if len(rows.weights) == 1 else None
        scaled_exact = None if exact is None else self.scaled(exact)
        if _has_censoring(rows) or rows.dependence or rows.survey:
            tempered = False

        def fit_one_level(j: int) -> tuple[PenalisedLevel, Gaussian, Array, float]:
            at_level = typical._replace(rows=rows.select([j]))
            fitter = Fitter(at_level, self.bend, shared_gram, scaled_exact)
            tau = rows.tau[j]
            if starts is None:
                start = fitter.start_from_median(tau, self.median)
            else:
                start = self.median._replace(mean=np.linalg.solve(to_gamma, starts[j]))
            level = fitter.fit_allowing_for_dependence(tau, start)
            temperature = fitter.temperature(tau, level) if tempered else 1
            likelihood = fitter.normal_likelihood(tau, level, to_gamma)
            return level, likelihood, fitter.hidden_detail(tau, level), temperature

        results = in_parallel(fit_one_level, range(len(rows.tau)), rows.threaded)
        levels, likelihoods, details, temperatures = zip(*results, strict=True)
        # The likelihood's scale sigma is tau (1 - tau) / density, times the factor by which
        # dependent or weighted rows raise the variance.
        sparsity = np.array([level.design_effect / level.density for level in levels])
        return rows.smooths._replace(
            lam=np.array([level.fit.lam for level in levels]),
            edf=np.array([level.fit.edf for level in levels]),
            sigma=rows.tau * (1 - rows.tau) * sparsity / self.spread.mean_inverse,
            temperature=np.array(temperatures) if tempered else None,
            centre=np.array([level.fit.mean for level in levels]) @ to_gamma.T,
            median=to_gamma @ self.median.mean,
            detail=np.array(details) @ to_gamma.T,
            pilots=list(likelihoods),
        )


def _has_censoring(rows: Equations) -> bool:
    """Whether the rows have censoring limits or censored times, which hide the errors' spread."""
    return rows.censored or not rows.seen.all()


def _working_design(rows: Equations, to_beta: Array) -> Array:
    """The transposed design (p, n), with its unpenalised columns transformed by `to_beta`."""
    T = rows.basis.X.T.copy()
    is_free = ~rows.smooths.penalised
    T[is_free] = to_beta[np.ix_(is_free, is_free)].T @ T[is_free]
    return T


def _least_squares(rows: Equations, T: Array, blocks: Array) -> PenalisedPosterior:
    """A weakly penalised least squares fit, from which the fit of the median starts.

    The responses are clipped first, so that no wild one can throw it far.
    """
    weights = rows.weights[0]
    centre = weighted_quantile(rows.y, weights, 0.5)
    cap = residual_cap(rows.y - centre, weights)
    y = rows.y.clip(centre - cap, centre + cap)
    weights = weights / spread(rows.y) ** 2
    gram = weighted_gram(T, weights)
    return PenalisedPosterior.at(gram, T @ (weights * y), blocks, weak_penalties(gram, blocks))
