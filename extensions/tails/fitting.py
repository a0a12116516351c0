"""The fit of `Tail`: a regression for a threshold, then a Pareto law for the excesses over it.

The threshold is an ordinary quantile regression at a milder level. An excess is the amount by which
a response passes it. The excesses have a generalised Pareto law, with one shape and a scale that is
linear in the covariates. `set_up_tail` chooses the threshold's level, and `fit_tail` samples.

beta is the coefficients of the design's columns, and gamma those of an orthonormal basis of the
design. A pilot is a normal approximation that is found before sampling, and the kernel is the
compiled log posterior density. A heap is a value of the response that many rows share. A *method*
holds a model's options, such as its priors. A *set-up* holds all that is settled before sampling,
and a *plain* one is that of an ordinary quantile regression.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
import xarray as xr

from pymc_quantile.adjustments.checks.convergence import not_converged
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.rounding import Rounding
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.levels import level_labels
from pymc_quantile.engine.limits import require_few_coefficients
from pymc_quantile.engine.progress import progress
from pymc_quantile.engine.stack import InferenceGroups
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.extensions.tails import checks
from pymc_quantile.extensions.tails.exceedances import Exceedances
from pymc_quantile.extensions.tails.model import excess_model
from pymc_quantile.extensions.tails.posterior import TailKernel, coefficients, rarity
from pymc_quantile.extensions.tails.pymc_prior import (
    require_suitable,
    sample_tail,
    with_prior_density,
)
from pymc_quantile.extensions.tails.threshold import farther_levels, first_level
from pymc_quantile.extensions.ties.treatment import HeldByHeap, set_up_with_ties
from pymc_quantile.fitting.method import Method
from pymc_quantile.fitting.model import BuiltModel
from pymc_quantile.fitting.plain import PlainSetup, fit_plain, layout_of
from pymc_quantile.fitting.posterior import prior_on_each_level
from pymc_quantile.fitting.samplers import (
    FOR_ANY_DENSITY,
    FOR_CHECK_LOSS,
    LocatedDensity,
    SamplerMenu,
    first_to_converge,
)
from pymc_quantile.fitting.sampling import beta_of
from pymc_quantile.fitting.setup import FitRequest, FitResult, PreliminaryFit
from pymc_quantile.fitting.table import InMemoryTable, Table
from pymc_quantile.inference.layout import Layout
from pymc_quantile.models.ald import ALDLikelihood
from pymc_quantile.models.contract.likelihood import Likelihood
from pymc_quantile.models.contract.posterior import Posterior
from pymc_quantile.models.contract.record import EXTRAPOLATED, Record
from pymc_quantile.models.priors.families import AppliedPrior
from pymc_quantile.models.priors.penalty import Penalty
from pymc_quantile.reporting.report import Intervals, describe_rows

# A fit is refused unless its excesses outnumber the columns of its design by this many.
SPARE_EXCESSES = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class TailMethod(Method):
    """The options of a `Tail` fit. Its working likelihood is that of the fit at the threshold."""

    threshold: float | None  # The threshold's level, or None to let the rows choose it.
    threshold_method: Method  # The options of the quantile regression at the threshold.

    title = "Tail"
    kind = ALDLikelihood

    def likelihood(self, rows: Equations) -> Likelihood:
        return self.threshold_method.likelihood(rows)

    def samplers(self, rows: Equations, prior: Penalty) -> SamplerMenu:
        """The samplers that a user may name. They apply to the fit at the threshold."""
        return FOR_CHECK_LOSS

    def intervals(self, posterior: Posterior, adjusted: bool) -> Intervals:
        """The printed header's description of the intervals."""
        widened = ", widened by the sandwich" if adjusted else ""
        return Intervals(f"from percentiles of the Pareto posterior{widened}")


def fit_tail(setup: TailSetup, request: FitRequest) -> FitResult:
    """Fit the threshold, and then sample it again together with the Pareto law beyond it."""
    rows = setup.equations
    basis = rows.basis
    tau = setup.table.tau
    at_threshold = fit_plain(setup.threshold_setup, request)
    threshold = Gaussian.of_draws(beta_of(at_threshold.groups)[:, 0] @ basis.to_gamma.T)

    excesses = setup.exceedances(threshold.mean)
    # The user's prior is on beta, and the kernel needs it on gamma.
    to_beta = np.kron(np.eye(len(tau)), basis.to_beta)
    prior = setup.prior.penalty.substitute(to_beta)
    kernel = TailKernel.of(excesses, threshold, tau, prior)
    with progress(1, request.show_progress) as report:
        # The sampler's budget is set from this rough cost of one evaluation of the density.
        work = excesses.Z.size + 50 * len(excesses.Z)
        plan = replace(request.plan(setup.method, rows), work=work, report=partial(report, 0))
        target = LocatedDensity(kernel, kernel.start(excesses.pilot))
        prior_sample = None
        if setup.prior.model:
            to_prior = setup.prior.model.selection(basis.terms) @ to_beta
            sampled, prior_sample = sample_tail(
                setup.prior.model, target, to_prior, plan, request.rng
            )
        else:
            sampled = first_to_converge(FOR_ANY_DENSITY.automatic, target, plan, request.rng)

    threshold_gamma, scale_gamma, shape = kernel.parameters(np.concatenate(sampled.points))
    threshold_beta = threshold_gamma @ basis.to_beta.T
    scale = scale_gamma @ basis.to_beta.T
    beta = coefficients(threshold_beta, scale, shape, kernel.side, kernel.rarity)
    variables = {"beta": beta, "threshold": threshold_beta, "scale": scale, "shape": shape}
    # Each coefficient depends on all of the parameters, and so takes their worst diagnostics.
    diagnostics = sampled.diagnostics._replace(
        ess=np.full(beta[0].size, sampled.diagnostics.ess.min()),
        r_hat=np.full(beta[0].size, sampled.diagnostics.r_hat.max()),
    )

    warnings = [
        *checks.few_excesses(excesses),
        *setup.misfit,
        *checks.of_threshold(at_threshold.warnings),
        *not_converged(diagnostics, sampled.sampler, "Ask for more draws=, or fit fewer terms."),
    ]
    is_widened = bool(rows.dependence or rows.survey)
    groups = _as_groups(setup, variables, sampled.log_density)
    if prior_sample:
        groups["posterior"] = prior_sample.added_to(groups["posterior"])
    return FitResult(
        groups=groups,
        diagnostics=diagnostics,
        sampler=" and ".join(dict.fromkeys([at_threshold.sampler, sampled.sampler])),
        intervals=setup.method.intervals(setup.threshold_setup.posterior, is_widened),
        warnings=warnings,
        record=Record(setup.method.kind.name, rows),
        prior_draws=beta,
        details=_header_lines(setup, excesses, threshold_beta, shape),
    )


def set_up_tail(method: TailMethod, table: Table) -> TailSetup:
    """Set up the fit at the threshold. A default one moves out until its excesses look Pareto."""
    assert isinstance(table, InMemoryTable)
    require_few_coefficients(max(len(table.tau), 2), len(table.rows.basis.terms))
    usual = _clear_of_heaps(method, table, first_level(method.threshold, table.rows, table.tau))
    if method.threshold is None and usual.misfit:
        for level in farther_levels(usual.level, table.rows, table.tau):
            with suppress(ValueError):  # A heap or a bound may leave no rows beyond this level.
                moved = _at_threshold(method, table, level)
                if not moved.misfit:
                    return replace(moved, moved_from=usual.level)
    return usual


def _clear_of_heaps(method: TailMethod, table: InMemoryTable, level: float) -> TailSetup:
    """Set up the fit at `level`. A default threshold that sticks to a heap moves out past it."""
    farther = farther_levels(level, table.rows, table.tau) if method.threshold is None else ()
    for candidate in (level, *farther):
        with suppress(HeldByHeap):
            return _at_threshold(method, table, candidate)
    raise ValueError(
        f"A heap of equal responses holds the threshold, at level {_label(level)}. Pass a "
        "threshold= beyond the heap. If too few rows lie there, use ALD."
    )


def _at_threshold(method: TailMethod, table: InMemoryTable, level: float) -> TailSetup:
    """Set up the fit with its threshold at exactly this level, or raise if none is possible."""
    plain = set_up_with_ties(method.threshold_method, table._replace(tau=np.array([level])))
    assert isinstance(plain, PlainSetup)
    _ = plain.posterior  # This raises if no fit is possible at the threshold.
    return TailSetup(method, table._replace(ties=plain.table.ties), plain)


@dataclass(frozen=True, eq=False)
class TailSetup:
    """A `Tail` fit that is ready to sample: its options, its table, and the threshold's set-up.

    The posterior of the Pareto law is built only during the fit, since the excesses are measured
    from the sampled threshold.
    """

    method: TailMethod
    table: InMemoryTable
    threshold_setup: PlainSetup
    moved_from: float | None = None  # The usual threshold's level, if its excesses were not Pareto.

    cannot_sample_model: ClassVar[str | None] = "Tail fits its threshold first"

    @property
    def level(self) -> float:
        """The threshold's level."""
        return float(self.threshold_setup.table.tau[0])

    @property
    def rounding(self) -> Rounding | None:
        return self.threshold_setup.rounding

    @property
    def threshold_rows(self) -> Equations:
        """All of the rows, at the threshold's level."""
        rows = self.threshold_setup.posterior_source.in_memory
        assert rows is not None
        return rows

    @cached_property
    def equations(self) -> Equations:
        """All of the rows, at the quantile levels that were asked for."""
        return replace(self.threshold_rows, tau=self.table.tau)

    @cached_property
    def prior(self) -> AppliedPrior:
        """The user's prior, on the coefficients at the quantile levels that were asked for."""
        prior = prior_on_each_level(self.method, self.equations)
        require_suitable(prior.model, len(self.table.tau))
        return prior

    @cached_property
    def layout(self) -> Layout:
        """The labels of the fit's draws, with the threshold's level and the design's mean row."""
        weights = self.equations.weights[0]
        mean_row = weights @ self.equations.basis.X / weights.sum()
        layout = layout_of(self.equations, self.table, self.rounding)
        return layout._replace(threshold=self.level, mean_row=mean_row)

    @property
    def size(self) -> int:
        """The number of coefficients that are reported, counting at least three levels."""
        return max(len(self.table.tau), 3) * self.equations.shape[1]

    @property
    def details(self) -> dict[str, str]:
        """The lines of the printed header that are known before sampling."""
        lines = describe_rows(self.table.design, self.equations, self.rounding, efficient=False)
        lines["Threshold"] = f"level {_label(self.level)}"
        if self.moved_from is not None:
            usual = _label(self.moved_from)
            lines["Moved"] = f"from level {usual}, beyond which the tail is not Pareto"
        return lines

    @cached_property
    def misfit(self) -> list[QuantileWarning]:
        """The warnings that the excesses contradict a Pareto law.

        The excesses are measured from the threshold's pilot here, so no seed affects the result.
        """
        to_gamma = self.equations.basis.to_gamma @ self.threshold_setup.equations.basis.to_beta
        threshold = Gaussian(*(to_gamma @ part for part in self.threshold_setup.posterior.start))
        excesses = self.exceedances(threshold.mean)
        rarest = rarity(self.table.tau, self.level).max()
        if not checks.misfit(excesses, rarest, inflation=1):
            return []
        # Weights or dependent rows may explain the misfit, so the checks run again with the factor
        # by which they raise the variance: its geometric mean over the law's parameters.
        narrowing = TailKernel.of(excesses, threshold, self.table.tau, self.prior.penalty).narrowing
        inflation = float(np.linalg.det(narrowing) ** (-2 / len(narrowing)))
        return checks.misfit(excesses, rarest, max(inflation, 1))

    def exceedances(self, gamma: Array) -> Exceedances:
        """The rows beyond a threshold whose coefficients are `gamma`. It raises if they are few."""
        excesses = Exceedances.over(self.threshold_rows, gamma)
        if len(excesses.positions) < len(gamma) + SPARE_EXCESSES:
            raise ValueError(
                f"Only {len(excesses.positions)} rows lie beyond the threshold at level "
                f"{_label(self.level)}, and the tail has {len(gamma) + 1} parameters. Use more "
                "rows, fewer terms, or a milder threshold=. If the response has a bound there, it "
                "has no tail to fit."
            )
        return excesses

    def preliminary_fit(self) -> PreliminaryFit:
        """A quick fit at the threshold, whose residuals are checked before sampling."""
        return self.threshold_setup.preliminary_fit()

    def model(self) -> BuiltModel:
        """The model of the excesses over the classical fit at the threshold, taken as known."""
        # A large table may have been reduced to fewer rows, which have another orthonormal basis.
        solved = self.threshold_setup.equations
        gamma = self.equations.basis.to_gamma @ solved.basis.to_beta @ solved.solutions.classical[0]
        excesses = self.exceedances(gamma)
        built = excess_model(self.equations, self.level, gamma, excesses, self.prior.penalty)
        return with_prior_density(built, self.prior.model)

    def fit(self, request: FitRequest) -> FitResult:
        return fit_tail(self, request)


def _as_groups(
    setup: TailSetup, variables: dict[str, Array], log_density: Array
) -> InferenceGroups:
    """ArviZ's groups, from the variables' stacked draws and their log density (chain, draw)."""
    chains, draws = log_density.shape
    sample_dims = ("chain", "draw")
    extra_dims = {"beta": ("tau", "term"), "threshold": ("term",), "scale": ("term",), "shape": ()}
    by_chain = {
        name: ((*sample_dims, *extra_dims[name]), values.reshape(chains, draws, *values.shape[1:]))
        for name, values in variables.items()
    }
    coords = {"chain": range(chains), "draw": range(draws)}
    labels = {"tau": setup.table.tau, "term": list(setup.equations.basis.terms)}
    return {
        "posterior": xr.Dataset(by_chain, coords | labels, {"adjustment": EXTRAPOLATED}),
        "sample_stats": xr.Dataset({"lp": (sample_dims, log_density)}, coords),
    }


def _header_lines(
    setup: TailSetup, excesses: Exceedances, threshold_beta: Array, shape: Array
) -> dict[str, str]:
    """The printed header's lines on the threshold, the number of excesses and the shape."""
    rows = setup.equations
    height = np.average(rows.basis.X @ threshold_beta.mean(axis=0), weights=rows.weights[0])
    on_average = "" if rows.basis.constant.all() else " on average"
    low, high = np.quantile(shape, [0.025, 0.975])
    return {
        "Threshold": f"level {_label(setup.level)}, at {height:.4g}{on_average}",
        "Excesses": f"{rows.frequency[excesses.positions].sum():,.0f}",
        "Shape": f"{shape.mean():.2f}, with the 95% interval {low:.2f} to {high:.2f}",
    }


def _label(level: float) -> str:
    """A threshold's level as it is printed."""
    return level_labels([level], digits=4)[0]
