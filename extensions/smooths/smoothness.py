"""How smooth each curve is, chosen from the rows before any sampling.

Under a penalty the check loss needs its true weight, which is each row's density at the quantile
over tau (1 - tau). So the spread of the errors is fitted first, and rows are weighted by its
inverse. Each level is then fitted by Fisher scoring, with the penalties that are likeliest under
that normal approximation.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, weighted_quantile
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.evidence import Shrunk, weak_lam
from pymc_quantile.engine.equations.penalties import Smooths
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.loss import residual_cap, spread
from pymc_quantile.engine.threads import in_parallel
from pymc_quantile.extensions.smooths.fitter import Fitter, PenalisedLevel, Scaled
from pymc_quantile.extensions.smooths.spread import Spread
from pymc_quantile.extensions.survival.weighting import weighted_for_censoring

SPREAD_ROUNDS = 2  # The first spread also holds the error of a curve that ignored it.


def with_smoothness(rows: Equations, tempered: bool, bend: float, even: bool = False) -> Equations:
    """The rows with their smooths' penalties chosen, and weighted by their inverse spread.

    `bend` is that of `fellner_schall`. If `even`, the rows keep their weights.
    """
    centre = Centre.of(rows, bend, even)

    def fitted(level: Equations) -> Array:
        fitter, tau = Fitter(centre.scaled(level), bend), level.tau[0]
        start = fitter.shifted(tau, centre.median)
        return fitter.allowing_for_dependence(tau, start).fit.mean @ fitter.T

    rows = weighted_for_censoring(rows, fitted)
    return replace(
        centre.spread.weighted(rows), smooths=centre.smooths(rows, tempered and not even)
    )


class Centre(NamedTuple):
    """The median's fit and the spread around it, from which each level starts.

    Fits are on a design whose unpenalised columns are orthonormal, and `to_beta` undoes that.
    """

    to_beta: Array
    median: Shrunk
    spread: Spread
    bend: float

    @classmethod
    def of(cls, rows: Equations, bend: float, even: bool = False) -> Centre:
        to_beta, free = np.eye(rows.shape[1]), ~rows.smooths.penalised
        if free.any():
            to_beta[np.ix_(free, free)] = rows.basis.only(free).to_beta
        T, found = _design(rows, to_beta), Spread(np.zeros(len(free)))
        median = _least_squares(rows, T, rows.smooths.blocks)
        for round_ in range(1 if even or _hides_spread(rows) else 1 + SPREAD_ROUNDS):
            if round_:
                found = Spread.of(rows, np.abs(rows.y - median.mean @ T))
            median = Fitter(Scaled(rows, T, found.at(rows.basis.X)), bend).level(0.5, median).fit
        return cls(to_beta, median, found, bend)

    def scaled(self, rows: Equations) -> Scaled:
        return Scaled(rows, _design(rows, self.to_beta), self.spread.at(rows.basis.X))

    def smooths(
        self,
        rows: Equations,
        tempered: bool,
        exact: Equations | None = None,
        starts: Array | None = None,
    ) -> Smooths:
        """Each level's penalties, for rows that the spread has not weighted.

        If those are a sample, the `exact` ones give the whole table's scores near `starts` (L, p).
        """
        typical, to_gamma = self.scaled(rows), rows.basis.to_gamma @ self.to_beta
        gram = typical.gram if len(rows.weights) == 1 else None
        whole = None if exact is None else self.scaled(exact)
        tempered &= not (_hides_spread(rows) or rows.dependence or rows.survey)

        def of_level(j: int) -> tuple[PenalisedLevel, Gaussian, Array, float]:
            fitter = Fitter(typical._replace(rows=rows.select([j])), self.bend, gram, whole)
            tau = rows.tau[j]
            if starts is None:
                start = fitter.shifted(tau, self.median)
            else:
                start = self.median._replace(mean=np.linalg.solve(to_gamma, starts[j]))
            level = fitter.allowing_for_dependence(tau, start)
            heat = fitter.temperature(tau, level) if tempered else 1
            return level, fitter.pilot(tau, level, to_gamma), fitter.detail(tau, level), heat

        found = in_parallel(of_level, range(len(rows.tau)), rows.threaded)
        levels, pilots, details, temperature = zip(*found, strict=True)
        sigma = np.array([level.design_effect / level.density for level in levels])
        return rows.smooths._replace(
            lam=np.array([level.fit.lam for level in levels]),
            edf=np.array([level.fit.edf for level in levels]),
            sigma=rows.tau * (1 - rows.tau) * sigma / self.spread.mean_inverse,
            temperature=np.array(temperature) if tempered else None,
            centre=np.array([level.fit.mean for level in levels]) @ to_gamma.T,
            median=to_gamma @ self.median.mean,
            detail=np.array(details) @ to_gamma.T,
            pilots=list(pilots),
        )


def _hides_spread(rows: Equations) -> bool:
    """A censored row does."""
    return rows.censored or not rows.seen.all()


def _design(rows: Equations, to_beta: Array) -> Array:
    """The columns as rows. Shape (p, n)."""
    T, free = rows.basis.X.T.copy(), ~rows.smooths.penalised
    T[free] = to_beta[np.ix_(free, free)].T @ T[free]
    return T


def _least_squares(rows: Equations, T: Array, blocks: Array) -> Shrunk:
    """A start that no wild response can throw far."""
    weights = rows.weights[0]
    centre = weighted_quantile(rows.y, weights, 0.5)
    cap = residual_cap(rows.y - centre, weights)
    y = rows.y.clip(centre - cap, centre + cap)
    weights = weights / spread(rows.y) ** 2
    gram = weighted_gram(T, weights)
    return Shrunk.at(gram, T @ (weights * y), blocks, weak_lam(gram, blocks))
