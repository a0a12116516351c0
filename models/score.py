"""The score working likelihood, whose posterior needs no adjustment.

References
----------
Wu and Narisetty (2021). Bayesian multiple quantile regression for linear models using a score
likelihood. Bayesian Analysis 16.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_quantile.engine.arrays import Array, flag
from pymc_quantile.engine.compiled import compiled, dot, evaluate, squared_norm
from pymc_quantile.engine.data.validation import require_estimable
from pymc_quantile.engine.equations.data_scale import bounded_by_data
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.lack_of_fit import robust_covariance, stretches
from pymc_quantile.engine.equations.scores import has_known_covariance, score_covariance
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.kernels.kinks import Kinks, change, gradient, loss_kinks
from pymc_quantile.engine.kernels.lines import ScoreTally
from pymc_quantile.engine.kernels.noncrossing import order_kinks
from pymc_quantile.engine.kernels.pilot import ald_pilots, variance_ratios
from pymc_quantile.engine.loss import psi
from pymc_quantile.engine.threads import serial_blas
from pymc_quantile.models.censored import InsideMetric, inside_quadratic
from pymc_quantile.models.contract import potential, seams
from pymc_quantile.models.contract.likelihood import Likelihood, Needs

MAX_BOX_WIDTH = (
    4  # Pilot SDs: a normal posterior keeps 99.9% of its SD, and little plateau is let in.
)
MIN_BOX_WIDTH, BOX_WIDTH_SCALE = (
    2.25,
    1.1,
)  # From simulations in which 90% intervals were to cover 90% to 95%.
PILOT_SIGMA_MULTIPLE = (
    4  # A pilot with this many times the default sigma averages over twice as many rows.
)
PILOT_VARIANCE_RATIO = (
    2.5  # Its variance over the sandwich's, under normal errors. Other errors are held to it.
)
MATERIAL = 1.15  # A 90% interval that lacks this factor covers 85%.


class FixedMetric(NamedTuple):
    """C is the same for every beta."""

    whitener: Array  # (d, d): the inverse of a root of C

    @compiled
    def quadratic(self, score: Array, gamma: Array) -> float:
        return squared_norm(self.whitener, score)


class ScoreKernel(NamedTuple):
    """The score is minus the gradient of the loss, so it shares that loss's kinks."""

    kinks: Kinks
    order: Kinks
    metric: FixedMetric | InsideMetric

    @compiled
    def log_density(self, point: Array) -> float:
        terms = self.kinks.centre.shape[1]
        if self.order.centre.size and change(self.order, point[terms:] - point[:-terms]).any():
            return -np.inf
        return -0.5 * self.metric.quadratic(gradient(self.kinks, point), point)

    @compiled
    def of_totals(self, whitened: Array) -> float:
        return -0.5 * dot(whitened, whitened)

    def tally(self, frames: list[Gaussian], axes: Array) -> ScoreTally:
        assert isinstance(self.metric, FixedMetric)
        return ScoreTally.of(self.kinks, frames, axes, self.metric.whitener)

    def statistic(self, gamma: Array) -> Array:
        return evaluate(self, gamma[None])


@dataclass(frozen=True, eq=False)
class ScoreLikelihood(Likelihood):
    """log L = -s' C^-1 s / 2, for s_j = X' psi_j(y - X beta_j) and C its covariance (2.3, 2.9)."""

    noncrossing: bool = True

    name = "score"
    has_gradient = False
    # With fewer rows the plateau comes near, and 90% intervals cover 97% or more. It feels every
    # kink as a step. A posterior that fills the region evenly has 0.2 at its edge.
    needs = Needs(rows=9, roughness=1.5, edge=0.17)

    def statistic(self, coefficients: Any, name: str) -> Any:
        """The whole log likelihood."""
        equations = self.equations
        fitted = coefficients @ potential.stored(equations.basis.X.T, f"{name}::X")
        Z = potential.stored(equations.moments.Z, f"{name}::Z")
        residual = potential.stored(equations.y, f"{name}::y") - fitted
        size = psi(
            residual, pt.constant(equations.tau[:, None]), potential.stored_jump(equations, name)
        )
        size = size * potential.stored(equations.weights, f"{name}::weights")
        inside = equations.inside(fitted) if equations.censored else 1
        score = ((size * inside) @ Z.T).ravel() - self.expected
        if self.metric_varies:
            value = -0.5 * inside_quadratic(equations, score, Z, inside)
        else:
            value = -0.5 * pt.sqr(pt.dot(self._whitener, score)).sum()
        if self.constrained:
            value = pt.switch((fitted[1:] >= fitted[:-1]).all(), value, -np.inf)
        return value[None]

    def kernel(self, frames: Sequence[Gaussian]) -> ScoreKernel:
        equations = self.equations
        return ScoreKernel(
            loss_kinks(equations, frames),
            order_kinks(equations.basis, frames if self.constrained else frames[:1]),
            InsideMetric.around(equations, frames)
            if self.metric_varies
            else FixedMetric(self._whitener),
        )

    @cached_property
    def pilot(self) -> Gaussian:
        """Each level's own fit, joined by the cross blocks H_j^-1 C_jk H_k^-1 of the sandwich."""
        equations, (levels, terms) = self.equations, self.equations.shape
        sigma = np.full(levels, self._noise * PILOT_SIGMA_MULTIPLE)
        pilots = ald_pilots(equations, sigma)
        wanted = PILOT_VARIANCE_RATIO * np.mean(
            1 / variance_ratios(equations, pilots, sigma), axis=1
        )
        if (np.abs(np.log(wanted)) > np.log(1.5)).any():
            sigma *= wanted.clip(0.05, 4)
            pilots = ald_pilots(equations, sigma)
        scale = Gaussian.independent(pilots).scale
        bread = scale @ scale.T / np.repeat(sigma, terms)
        return Gaussian(self._centre.ravel(), self.bounded(bread @ self._root))

    def covariance(self, gamma: Array) -> Array:
        """C, as the paper has it. `CorrectedScore` mends this and the next."""
        return score_covariance(self.equations, gamma)

    @property
    def expected(self) -> Array | float:
        """The score at which the likelihood is highest."""
        return 0.0

    def bounded(self, scale: Array) -> Array:
        """The pilot's scale, given the sandwich's."""
        return scale

    @property
    def region_width(self) -> float:
        """With few rows for each term the plateau is nearer, and the pilot is too wide."""
        rows = self.equations.frequency.sum() / self.equations.effective_terms.max()
        return float(np.clip(BOX_WIDTH_SCALE * rows**0.25, MIN_BOX_WIDTH, MAX_BOX_WIDTH))

    @property
    def to_gaps(self) -> Array:
        if not self.constrained:
            return super().to_gaps
        return np.diff(self.to_levels.reshape(*self.shape, -1), axis=0)

    @property
    def constrained(self) -> bool:
        return self.noncrossing and self.equations.shape[0] > 1

    @property
    def metric_varies(self) -> bool:
        """Not with smooths, whose many columns need the sampler that a fixed metric allows."""
        equations = self.equations
        return equations.censored and has_known_covariance(equations) and not equations.smooths

    @cached_property
    def _noise(self) -> float:
        """The default sigma, on the scale of the weights."""
        equations = self.equations
        return (
            equations.solutions.default_sigma
            * equations.weights.sum(axis=1).mean()
            / equations.frequency.sum()
        )

    @cached_property
    def _centre(self) -> Array:
        """The classical fit, lightly smoothed so that no row sits exactly on it. Shape (L, p)."""
        if (centre := self.equations.smooths.centre) is not None:
            return centre
        sigma = np.full(self.equations.shape[0], self._noise / PILOT_SIGMA_MULTIPLE)
        return np.array([pilot.mean for pilot in ald_pilots(self.equations, sigma)])

    @cached_property
    def _root(self) -> Array:
        covariance = self.covariance(self._centre)
        values = np.linalg.eigvalsh(covariance)
        if values[0] <= 1e-12 * values[-1]:
            raise ValueError(
                "The scores' covariance is singular. The score likelihood needs more clusters "
                "than levels times terms, or as many degrees of freedom from a series or a survey, "
                "and no term that is confined to one cluster. Use fewer levels or terms, or "
                "use ALD."
            )
        return np.linalg.cholesky(covariance)

    @cached_property
    def _whitener(self) -> Array:
        return np.ascontiguousarray(np.linalg.inv(self._root))


@dataclass(frozen=True, eq=False)
class CorrectedScore(ScoreLikelihood):
    """The score likelihood, with two corrections that the sandwich has too.

    C is stretched where the quantile is not linear, and the pilot is bounded in a tiny category.
    """

    curved: bool = False  # Whether a censored quantile is so far from linear that C must stretch.

    @property
    def metric_varies(self) -> bool:
        """Only a fixed metric can be stretched."""
        return super().metric_varies and not self.curved

    def covariance(self, gamma: Array) -> Array:
        return robust_covariance(self.equations, gamma)

    def bounded(self, scale: Array) -> Array:
        return bounded_by_data(self.equations, np.eye(len(scale)), scale, least=0)


def corrected_score(equations: Equations, noncrossing: bool | None = None) -> CorrectedScore:
    """The score likelihood that templates and the potential use. By default it keeps the order."""
    for variant in seams.SCORE_LIKELIHOODS:
        if isinstance(likelihood := variant(equations, noncrossing), CorrectedScore):
            return likelihood
    if equations.instruments is not None:  # They span the terms and no more, so they add nothing.
        equations = replace(equations, instruments=None, instrument_names=())
    likelihood = CorrectedScore(equations, noncrossing is not False)
    if likelihood.metric_varies and np.linalg.eigvals(stretches(equations)).real.max() > MATERIAL:
        return replace(likelihood, curved=True)
    return likelihood


def score_potential(
    name: str,
    beta: Any,
    X: Any,
    y: Any,
    quantiles: Any,
    *,
    lower: Any = None,
    upper: Any = None,
    event: Any = None,
    instruments: Any = None,
    noncrossing: bool | None = None,
    model: pm.Model | None = None,
) -> Any:
    """Add the score working likelihood, `-s' (Q kron X'X)^-1 s / 2`, to a model.

    Its posterior gives valid intervals as it is. The likelihood has no gradient, so `pm.sample`
    gives `beta` to `DRAM`. It also levels off far from the data instead of falling to zero,
    so `beta` needs a proper prior that is not much wider than is plausible. Where the rows show
    clearly that a quantile is not linear, `Q kron X'X` is widened to their scores' own covariance.

    Parameters
    ----------
    name : str
    beta : tensor of shape (levels, terms), or (terms,) for one level
    X : array of shape (rows, terms)
    y : array of shape (rows,)
    quantiles : float or list of floats
        One level for each row of `beta`, in the same order.
    lower, upper : float or array of shape (rows,), optional
        Censoring points. Only rows fitted between them count.
    event : array of shape (rows,), optional
        As for `ald_potential`.
    instruments : array of shape (rows, instruments), optional
        They take the place of `X` in the score, so they hold its exogenous columns too. They do not
        go with censoring.
    noncrossing : bool, optional
        Give zero likelihood unless the levels are in order at every row. It is on unless there are
        instruments.
    model : pm.Model, optional
        By default, the model of the enclosing `with` block.

    Returns
    -------
    The `pm.Potential`.

    Examples
    --------
    >>> data = pmq.datasets.engel()
    >>> X, y = np.column_stack([np.ones(235), data["income"] / 1000]), data["foodexp"] / 1000
    >>> with pm.Model():
    ...     beta = pm.Normal("beta", [0.1, 0.6], 0.1)
    ...     fit = pmq.score_potential("fit", beta, X, y, 0.5)
    ...     idata = pmq.sample_ada_is(1000, random_seed=1)
    """
    model = pm.modelcontext(model)
    censoring = {"lower": lower, "upper": upper, "event": event}
    if instruments is not None and any(given is not None for given in censoring.values()):
        raise ValueError("instruments= cannot go with lower=, upper= or event=.")
    equations = potential.checked_equations(X, y, quantiles, instruments=instruments, **censoring)
    noncrossing = None if noncrossing is None else flag(noncrossing, "noncrossing")
    with serial_blas():
        require_estimable(equations)
    likelihood = corrected_score(potential.for_check_loss(equations), noncrossing)
    if likelihood.constrained and (np.diff(equations.tau) < 0).any():
        raise ValueError(
            "quantiles must increase, as the rows of beta do, unless noncrossing=False."
        )
    return potential.add_recorded(model, name, likelihood, beta)
