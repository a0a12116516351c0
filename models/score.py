"""The score working likelihood, whose posterior gives valid intervals without any adjustment.

At the quantile level tau_j, the *score* is s_j = X' psi_j(y - X beta_j), where
psi_j(r) = tau_j - 1{r < 0}. At the true coefficients, the stacked scores s of all levels are nearly
normal, with mean zero and a covariance C. The likelihood is that normal density:

    log L(beta) = -s' C^-1 s / 2.

For independent rows C = Q kron X'X, with Q[j, k] = min(tau_j, tau_k) - tau_j tau_k. A *metric* is
the object that evaluates s' C^-1 s. By default the likelihood is zero wherever two levels cross.

The score is a step function of beta, so the likelihood has no useful gradient. Once a line has
passed every row the score stops changing, so far from the data the likelihood is a *plateau*. The
prior is therefore cut to a box around the *pilot*, a normal approximation to the posterior.

Samplers move *gamma*, the coefficients in an orthonormal basis Z of the design. They call a
*kernel*, which is a compiled log likelihood. The score changes only at a *kink* of the check loss,
where a fitted value meets a response, and the kernel visits only the kinks near each level's
*frame*, or approximate posterior. In shapes, L counts the levels and p the terms, and d = L p.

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
from pymc_quantile.models.contract.arguments import LinearArguments
from pymc_quantile.models.contract.likelihood import Likelihood, Needs
from pymc_quantile.models.contract.tensors import stored

# The prior's box reaches at most this many pilot SDs each way. A normal posterior then keeps 99.9%
# of its SD, and little of the plateau is let in.
MAX_BOX_WIDTH = 4
# The box reaches at least this many pilot SDs, so that it does not cut the intervals short.
MIN_BOX_WIDTH = 2.25
# Between those bounds it reaches this multiple of (n / p)^(1/4). The multiple and the lower bound
# come from simulations in which 90% intervals were to cover 90% to 95% of the time.
BOX_WIDTH_SCALE = 1.1

# The pilot takes the errors' density from an asymmetric Laplace (ALD) posterior with this many
# times the default sigma, which averages the density over twice as many rows.
PILOT_SIGMA_MULTIPLE = 4
# Under normal errors, that ALD posterior has this many times the variance of its sandwich. Under
# other errors, its sigma is rescaled toward the same ratio.
PILOT_VARIANCE_RATIO = 2.5
# The rescaling takes a second fit, so it is skipped unless the ratio is off by over this factor.
PILOT_RATIO_TOLERANCE = 1.5

# Under censoring, C is widened for a curved quantile only if the scores' SD is over this many times
# what C says. A 90% interval that is too short by this factor covers 85% of the time.
MAX_IGNORED_STRETCH = 1.15


class FixedMetric(NamedTuple):
    """The compiled form s' C^-1 s, for a covariance C that is the same at every beta."""

    whitener: Array  # (d, d): the inverse of a square root of C

    @compiled
    def quadratic(self, score: Array, gamma: Array) -> float:
        return squared_norm(self.whitener, score)


class ScoreKernel(NamedTuple):
    """The compiled score log likelihood of gamma.

    The score is minus the gradient of the check loss, so it is computed from that loss's kinks.
    """

    kinks: Kinks
    # Its `change` is positive if neighbouring levels cross at some row. It is empty if they may.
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
        """The log likelihood, given the whitened score C^(-1/2) s."""
        return -0.5 * dot(whitened, whitened)

    def tally(self, frames: list[Gaussian], axes: Array) -> ScoreTally:
        """A running whitened score, for a sampler that moves along one of `axes` at a time."""
        assert isinstance(self.metric, FixedMetric)
        return ScoreTally.of(self.kinks, frames, axes, self.metric.whitener)

    def statistic(self, gamma: Array) -> Array:
        """The log likelihood at gamma (d,), as an array of length one."""
        return evaluate(self, gamma[None])


@dataclass(frozen=True, eq=False)
class ScoreLikelihood(Likelihood):
    """The score likelihood as published, log L = -s' C^-1 s / 2 (Wu and Narisetty, 2.3 and 2.9).

    Subclasses change it through `covariance`, `expected` and `bounded`.
    """

    noncrossing: bool = True

    name = "score"
    has_gradient = False
    needs = Needs(
        # With fewer rows beyond the quantile for each term, the plateau comes near, and 90%
        # intervals cover 97% of the time or more.
        rows=9,
        # Each kink of the check loss is a step in this likelihood, which is therefore rougher.
        roughness=1.5,
        # A posterior that filled the box evenly would have 0.2 of its draws at the edge.
        edge=0.17,
    )

    def statistic(self, coefficients: Any, name: str) -> Any:
        """The whole log likelihood, as a tensor (1,)."""
        equations = self.equations
        fitted = coefficients @ stored(equations.basis.X.T, f"{name}::X")
        # The columns of `moments` are the terms, or else the instruments that replace them.
        Z = stored(equations.moments.Z, f"{name}::Z")
        residual = stored(equations.y, f"{name}::y") - fitted
        tau = pt.constant(equations.tau[:, None])
        row_scores = psi(residual, tau, potential.stored_jump(equations, name))
        row_scores = row_scores * stored(equations.weights, f"{name}::weights")
        inside = equations.inside(fitted) if equations.censored else 1
        score = ((row_scores * inside) @ Z.T).ravel() - self.expected
        if self.metric_varies:
            value = -0.5 * inside_quadratic(equations, score, Z, inside)
        else:
            value = -0.5 * pt.sqr(pt.dot(self._whitener, score)).sum()
        if self.constrained:
            value = pt.switch((fitted[1:] >= fitted[:-1]).all(), value, -np.inf)
        return value[None]

    def kernel(self, frames: Sequence[Gaussian]) -> ScoreKernel:
        equations = self.equations
        kinks = loss_kinks(equations, frames)
        # A single frame has no neighbour to cross, and so gives no constraint.
        order = order_kinks(equations.basis, frames if self.constrained else frames[:1])
        if self.metric_varies:
            return ScoreKernel(kinks, order, InsideMetric.around(equations, frames))
        return ScoreKernel(kinks, order, FixedMetric(self._whitener))

    @cached_property
    def pilot(self) -> Gaussian:
        """A normal approximation to the posterior: the classical fit, with its sandwich covariance.

        Block (j, k) of that covariance is H_j^-1 C_jk H_k^-1, where H_j is the Hessian of level j's
        expected check loss. An ALD posterior has the covariance sigma H_j^-1, which supplies it.
        """
        equations = self.equations
        levels, terms = equations.shape
        sigma = np.full(levels, self._weighted_sigma * PILOT_SIGMA_MULTIPLE)
        ald_posteriors = ald_pilots(equations, sigma)
        ratios = variance_ratios(equations, ald_posteriors, sigma)
        rescaling = PILOT_VARIANCE_RATIO * np.mean(1 / ratios, axis=1)
        if (np.abs(np.log(rescaling)) > np.log(PILOT_RATIO_TOLERANCE)).any():
            sigma *= rescaling.clip(0.05, 4)
            ald_posteriors = ald_pilots(equations, sigma)
        ald_scale = Gaussian.independent(ald_posteriors).scale
        inverse_hessian = ald_scale @ ald_scale.T / np.repeat(sigma, terms)
        return Gaussian(self._centre.ravel(), self.bounded(inverse_hessian @ self._covariance_root))

    def covariance(self, gamma: Array) -> Array:
        """The covariance C (d, d) of the score at gamma (L, p), if every quantile is linear."""
        return score_covariance(self.equations, gamma)

    @property
    def expected(self) -> Array | float:
        """The value of the score at which the likelihood is highest."""
        return 0.0

    def bounded(self, scale: Array) -> Array:
        """A square root of the pilot's covariance, given one of the sandwich's. Here they agree."""
        return scale

    @property
    def region_width(self) -> float:
        """How many pilot SDs the prior's box reaches each way.

        With few rows for each term it is narrower, as the plateau is nearer and the pilot too wide.
        """
        rows_per_term = self.equations.frequency.sum() / self.equations.effective_terms.max()
        return float(np.clip(BOX_WIDTH_SCALE * rows_per_term**0.25, MIN_BOX_WIDTH, MAX_BOX_WIDTH))

    @property
    def to_gaps(self) -> Array:
        """The maps (L - 1, p, d) from gamma to the gaps between levels, if none may cross."""
        if not self.constrained:
            return super().to_gaps
        return np.diff(self.to_levels.reshape(*self.shape, -1), axis=0)

    @property
    def constrained(self) -> bool:
        return self.noncrossing and self.equations.shape[0] > 1

    @property
    def metric_varies(self) -> bool:
        """Whether C moves with beta, as a sum over the rows fitted inside their censoring limits.

        C stays fixed if it has to be estimated from the rows' scores. It also stays fixed beside
        penalised splines, whose many columns need a sampler that works only with a fixed C.
        """
        equations = self.equations
        return equations.censored and has_known_covariance(equations) and not equations.smooths

    @cached_property
    def _weighted_sigma(self) -> float:
        """The default sigma of the ALD, times the mean weight of an observation."""
        equations = self.equations
        total_weight = equations.weights.sum(axis=1).mean()
        return equations.solutions.default_sigma * total_weight / equations.frequency.sum()

    @cached_property
    def _centre(self) -> Array:
        """The classical fit's gamma (L, p), lightly smoothed so that no row lies exactly on it.

        A model with penalised splines brings its own penalised fit.
        """
        penalised_fit = self.equations.smooths.centre
        if penalised_fit is not None:
            return penalised_fit
        sigma = np.full(self.equations.shape[0], self._weighted_sigma / PILOT_SIGMA_MULTIPLE)
        return np.array([pilot.mean for pilot in ald_pilots(self.equations, sigma)])

    @cached_property
    def _covariance_root(self) -> Array:
        """The lower Cholesky factor of C, taken at the central fit."""
        covariance = self.covariance(self._centre)
        eigenvalues = np.linalg.eigvalsh(covariance)
        if eigenvalues[0] <= 1e-12 * eigenvalues[-1]:
            raise ValueError(
                "The scores' covariance is singular. The score likelihood needs more clusters "
                "than levels times terms, or as many degrees of freedom from a series or a survey, "
                "and no term that is confined to one cluster. Use fewer levels or terms, or "
                "use ALD."
            )
        return np.linalg.cholesky(covariance)

    @cached_property
    def _whitener(self) -> Array:
        """The matrix C^(-1/2), which takes the score to independent standard normals."""
        return np.ascontiguousarray(np.linalg.inv(self._covariance_root))


@dataclass(frozen=True, eq=False)
class CorrectedScore(ScoreLikelihood):
    """The score likelihood with two corrections to the paper, which the ALD's sandwich has too.

    If a quantile is not linear, its scores vary more than C says, so C is widened to match. If no
    row of a tiny category lies near the fit, its standard error has no bound, so the pilot's is
    limited by the range of the residuals.
    """

    curved: bool = False  # Whether a censored quantile is so far from linear that C must widen.

    @property
    def metric_varies(self) -> bool:
        """Whether C moves with beta. A curved quantile fixes it, as only a fixed C can widen."""
        return super().metric_varies and not self.curved

    def covariance(self, gamma: Array) -> Array:
        """The covariance C at gamma (L, p), widened where the rows' scores clearly exceed it."""
        return robust_covariance(self.equations, gamma)

    def bounded(self, scale: Array) -> Array:
        """Limit a square root of the sandwich covariance, in the directions of tiny categories."""
        return bounded_by_data(self.equations, np.eye(len(scale)), scale, least=0)


def corrected_score(equations: Equations, noncrossing: bool | None = None) -> CorrectedScore:
    """Choose the score likelihood for some rows, as `Score` and `score_potential` do.

    An extension may supply one, as for instruments. Otherwise the levels are kept from crossing
    unless `noncrossing` is False.
    """
    for variant in seams.SCORE_LIKELIHOODS:
        likelihood = variant(equations, noncrossing)
        if isinstance(likelihood, CorrectedScore):
            return likelihood
    if equations.instruments is not None:
        # Instruments that reach this point span the terms and no more, so they add nothing.
        equations = replace(equations, instruments=None, instrument_names=())
    likelihood = CorrectedScore(equations, noncrossing is not False)
    if likelihood.metric_varies:
        largest_stretch = np.linalg.eigvals(stretches(equations)).real.max()
        if largest_stretch > MAX_IGNORED_STRETCH:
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
    dims: Any = None,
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
    dims : str, optional
        The rows' dimension, whose labels go on the log likelihood and the predictive draws. By
        default, that of `y`. Arguments from `pymc.dims` are matched by name, in any order.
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
    per_row = {"X": X, "y": y, "instruments": instruments, **censoring}
    given = LinearArguments.of(model, dims, beta, quantiles, **per_row)
    equations = given.equations
    noncrossing = None if noncrossing is None else flag(noncrossing, "noncrossing")
    with serial_blas():
        require_estimable(equations)
    likelihood = corrected_score(potential.for_check_loss(equations), noncrossing)
    if likelihood.constrained and (np.diff(equations.tau) < 0).any():
        raise ValueError(
            "quantiles must increase, as the rows of beta do, unless noncrossing=False."
        )
    return potential.add_recorded(model, name, likelihood, given)
