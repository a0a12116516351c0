"""The fitted rows as a sample from a population, whose unconditional quantiles are wanted.

A fit at many quantile levels gives each row a whole distribution, and the weighted mean of those
is the population's. Results are `Linearisation`s: estimates together with their first-order errors.

A row of the fitted table that has a frequency may stand in the fit as several adjacent copies, so
the fit's n rows can outnumber the table's. The formula's scale is that of the response as the
formula transforms it, such as log(y). p counts the columns of the design, L the fitted quantile
levels, and K the levels that are asked about.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, effective_sample_size, fixed_rng
from pymc_quantile.engine.data.design import ROW_WEIGHT, NewRows
from pymc_quantile.engine.data.sampling import WEIGHTS
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import Gaussian, triangular_root
from pymc_quantile.engine.levels import as_levels
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.populations import checks
from pymc_quantile.extensions.populations.influence import Linearisation, RowScores
from pymc_quantile.extensions.populations.mixture import Mixture
from pymc_quantile.inference.layout import FittedRows
from pymc_quantile.prediction.changes import Changes
from pymc_quantile.prediction.lines import QuantileLines
from pymc_quantile.prediction.predictor import Predictor
from pymc_quantile.prediction.quantiles import fitted_quantiles

# To describe each row's whole distribution, a fit needs at least this many quantile levels.
MIN_LEVELS = 7
# The fit's outermost levels may leave at most this share of the distribution in either tail.
MAX_TAIL_SHARE = 0.1
# Neighbouring levels may be at most this far apart.
MAX_LEVEL_GAP = 0.25
# A covariate's effect is a difference over a step each way, which moves a typical row's quantiles
# by this share of its spread.
SLOPE_STEP_SHARE = 0.1
# The response's inverse transform is differentiated over this share of the response's range.
TRANSFORM_STEP_SHARE = 1e-6


@dataclass(frozen=True, eq=False)
class Population:
    """A fit and its rows, with the quantile levels of their population that are asked about."""

    predictor: Predictor
    rows: Equations
    labels: pd.Index  # Each fitted row's label in the index of the user's table.
    tau: Array  # (K,): the levels that are asked about, on the formula's scale.

    # Whether questions are answered by a fit's group effects, with every row kept in its groups.
    holds_groups: ClassVar[bool] = False

    @classmethod
    def of(cls, predictor: Predictor, fitted: FittedRows, quantiles: Any) -> Population:
        """Check that a fit can give these `quantiles` of its population. None means all levels."""
        rows = fitted.required("A population's distribution").equations
        _require_supported_fit(predictor, rows)
        scale = predictor.scale
        fitted_levels = scale.levels(predictor.layout.tau)
        wanted = fitted_levels if quantiles is None else np.sort(as_levels(quantiles))
        _require_levels(fitted_levels, wanted)
        if not np.array_equal(rows.tau, predictor.layout.tau):
            rows = replace(rows, tau=predictor.layout.tau)
        return cls(predictor, rows, fitted.labels, scale.levels(wanted))

    def suited_to(self, columns: Collection[str]) -> Population:
        """The description of the population that can say what a change in these columns does."""
        return self

    def for_separate_sample(self) -> Population:
        """The description of the population that can be carried over to other rows."""
        return self

    @property
    def limits(self) -> tuple[Array, Array]:
        """Each fitted row's lower and upper censoring limit, which may be infinite. Shape (n,)."""
        return self.rows.limits

    def require_limits(self, rows: NewRows, weights: Array) -> None:
        """Raise a ValueError unless the fit can say what rows with these limits would record."""
        every_row = np.ones(len(self.rows.y), bool)
        checks.require_within_limits(self.rows, every_row, rows, weights, "The fitted rows")

    @property
    def remark(self) -> str:
        """Any words that the printed header adds, on how an answer treats the fit's groups."""
        return ""

    @property
    def intervals(self) -> str:
        """How the printed header describes the intervals."""
        return "that include the fit's error and the sampling of rows"

    @property
    def levels(self) -> Array:
        """The requested levels on the user's scale. A falling transform mirrors them."""
        return self.predictor.scale.levels(self.tau)

    @cached_property
    def changes(self) -> Changes:
        """The covariates of every fitted row, from which to rebuild the design if one changes."""
        design = self.predictor.design
        basis = self.rows.basis
        table = design.averaged or design.sample
        # A large fit stores only those covariates that are not columns of its design already.
        if design.beside_terms:
            X = basis.X[self._first_copies_of(design.beside_terms)]
            columns = dict(zip(basis.terms, X.T, strict=True))
            table = Rows(columns | design.beside_terms.columns, design.beside_terms.size)

        needed = set(design.formula.predictors.columns)
        if any(key in design.arguments for key in WEIGHTS):
            needed.add(ROW_WEIGHT)
        if not needed <= table.columns.keys():
            raise _rows_not_stored()
        table = design.formula.plain(table.select(needed))

        if table.size < len(self.rows.y):  # The table's rows are repeated to match their copies.
            counts = np.diff(self._first_copies_of(table), append=len(self.rows.y))
            table = table.take(np.repeat(np.arange(table.size), counts))
            table.columns[ROW_WEIGHT] /= np.repeat(counts, counts)
        return Changes(design.formula, table, design.history)

    @cached_property
    def weights(self) -> Array:
        """Each row's sampling weight times its count (n,), scaled to sum to the observations."""
        given = self.changes.rows.columns.get(ROW_WEIGHT, np.ones(len(self.rows.y)))
        return given * self.rows.frequency.sum() / given.sum()

    @cached_property
    def first_copies(self) -> Array:
        """For each row of the fitted table, the position of its first copy among the fit's rows."""
        design = self.predictor.design
        return self._first_copies_of(design.beside_terms or design.averaged or design.sample)

    @property
    def recorded(self) -> Array:
        """The response in each row of the fitted table, as the table had it.

        It is NaN if the fit jittered rounded responses over their rounding step, and the table was
        too large for the original values to be stored.
        """
        design = self.predictor.design
        layout = self.predictor.layout
        table = design.averaged or design.sample
        if table.size == len(self.first_copies):
            return design.formula.outcome(table)
        was_spread = layout.support is not None and not layout.is_resampled
        return np.where(was_spread, np.nan, self.rows.y[self.first_copies])

    @cached_property
    def beta(self) -> Array:
        """The estimated coefficients. Shape (L, p)."""
        return self.predictor.beta.mean.reshape(len(self.rows.tau), -1)

    @property
    def lines(self) -> QuantileLines:
        """The rule that interpolates a row's fitted quantiles, linearly in Phi^-1(level)."""
        return QuantileLines.of(self.rows.tau)

    @cached_property
    def scores(self) -> RowScores:
        return RowScores(self.rows, fitted_quantiles(self.beta, self.rows.basis.X))

    def warnings_on_changes(self, terms: Sequence[str]) -> list[QuantileWarning]:
        """Any warnings about these `terms` of an answer, given that they rest on the fit alone."""
        return []

    def effective_size(self, weights: Array) -> float:
        """Kish's effective sample size of the fitted rows under these `weights` (n,)."""
        return effective_sample_size(weights, self.rows.frequency)

    def df(self, limit: float) -> float:
        """The degrees of freedom of an answer that has at most `limit`, or infinity."""
        dependence = self.rows.dependence
        return round(min(dependence.df, limit)) if dependence else np.inf

    def dropped_terms(self, before: Array, after: Array) -> list[str]:
        """The terms that the fit dropped, and that are needed to move rows between two designs.

        Both designs have every column of the formula.
        """
        design = self.predictor.design
        if not design.aliases:
            return []
        is_changed = ~np.isclose(before, after, rtol=1e-9, atol=0).all(axis=0)
        changed = np.compress(is_changed, design.formula.terms)
        # A term that fixed effects absorb has no linear relation that could break.
        absorbed = np.compress(~design.aliases.forms.any(axis=0), design.aliases.terms)
        return [*design.aliases.broken(after), *np.intersect1d(changed, absorbed).tolist()]

    def with_design(self, X: Array, fitted_row: Array | None = None) -> NewRows:
        """The fitted rows, or those at the positions `fitted_row`, with another design `X`.

        They keep their censoring limits and any groups. Their index holds their positions.
        """
        if fitted_row is None:
            fitted_row = np.arange(len(X))
        lower, upper = self.limits
        return NewRows(pd.Index(fitted_row), X, lower[fitted_row], upper[fitted_row])

    def covariates(self, rows: NewRows) -> Array:
        """The columns (m, p or more) in which rows must be alike, if they are to be compared."""
        return rows.X

    def modelled(self, rows: NewRows, weights: Array) -> Linearisation:
        """The quantiles that the fit alone gives to a population of weighted rows."""
        zeros = np.zeros(len(weights))
        size = self.effective_size(self.weights)
        return self._quantiles(rows, weights / weights.sum(), zeros, zeros, size)[0]

    def corrected(
        self, X: Array, weights: Array, residual_weights: Array, size: float
    ) -> tuple[Linearisation, Array]:
        """The fitted rows' quantiles if their design were `X`, corrected by observed residuals.

        `weights` (n,) define the population, and `residual_weights` (n,) weight the residuals that
        correct the fit. The quantiles are smoothed as suits a sample of this `size`. The second
        result (n, K) is the part of each row's influence that comes from its residual.
        """
        shares = weights / weights.sum()
        residual_shares = residual_weights / residual_weights.sum()
        return self._quantiles(self.with_design(X), shares, residual_shares, self.rows.y, size)

    def observed(self, weights: Array | None = None, size: float | None = None) -> Linearisation:
        """The quantiles of the observed responses, under the fitted weights or under others.

        They are smoothed as suits a sample of this `size`, which by default is their own.
        """
        weights = self.weights if weights is None else weights
        size = size or self.effective_size(weights)
        # When both sets of weights are equal, the fitted distributions cancel out.
        return self.corrected(self.rows.basis.X, weights, weights, size)[0]

    def step_for_slope(self, slopes: Array) -> float:
        """The step in a covariate over which its effect on the quantiles is differentiated.

        `slopes` (n, p) is the derivative of each row of the design by that covariate.
        """
        beta = self.beta[:, : slopes.shape[1]]
        lowest, highest = beta[[0, -1]]
        spread = np.abs(self.rows.basis.X @ (highest - lowest)) / np.ptp(self.lines.z)
        effect = np.abs(slopes @ beta.T).mean(axis=1)
        return float(SLOPE_STEP_SHARE * (spread @ self.weights) / (effect @ self.weights))

    def draws(self, terms: Sequence[Any], count: int, df: float) -> tuple[Array | None, Array]:
        """The estimate and joint draws (count, K, terms) of quantities that `reported` gave.

        The draws are normal and have exactly the right mean and covariance, so that no answer has
        Monte Carlo error. The estimate is then their mean, and is returned as None. Only a
        population with heaps or limits returns an estimate, and uses the degrees of freedom `df`.
        """
        joint = Linearisation.by_level(terms)
        root = joint.covariance_root(self.scores, self.predictor.beta.scale)
        law = Gaussian(joint.estimate, triangular_root(root))
        noise = fixed_rng(0).standard_normal((count, len(joint.estimate)))
        exactly_standard = Gaussian.of_draws(noise).whiten(noise)
        return None, law.colour(exactly_standard).reshape(count, -1, len(terms))

    def reported(self, estimates: Linearisation) -> Any:
        """Convert estimates to quantiles on the user's scale, which can be added and multiplied.

        If the response's transform is to be undone, the errors follow by the delta method.
        """
        scale = self.predictor.scale
        if scale.response is None:
            return estimates
        step = TRANSFORM_STEP_SHARE * np.ptp(self.rows.y)
        low, value, high = scale.shown(np.add.outer([-step, 0, step], estimates.estimate))
        if not np.isfinite([low, high]).all():
            raise ValueError(
                "Some of these quantiles lie where the response's transform cannot be undone. Use "
                'scale="formula".'
            )
        return estimates.transformed(value, slope=(high - low) / (2 * step))

    def _quantiles(
        self, rows: NewRows, shares: Array, residual_shares: Array, y: Array, size: float
    ) -> tuple[Linearisation, Array]:
        """The quantiles of the `Mixture` of these rows, and the residuals' influence on them."""
        X = self.covariates(rows)
        fitted = fitted_quantiles(self.beta, X)
        return Mixture(fitted, X, self.lines, shares, residual_shares, y, size).quantiles(self.tau)

    def _first_copies_of(self, table: Rows) -> Array:
        """For each row of a stored `table`, the position of its first copy among the fit's rows."""
        if table.size == len(self.rows.y):
            return np.arange(table.size)
        # Copies are adjacent and share a label, so a new row starts wherever the label changes.
        starts = np.flatnonzero(np.diff(pd.factorize(self.labels)[0], prepend=-1))
        if len(starts) != table.size or "frequency" not in self.predictor.design.arguments:
            raise _rows_not_stored()
        return starts


def _rows_not_stored() -> ValueError:
    return ValueError(
        "A population's distribution needs the columns of every fitted row, and this fit did not "
        "keep them. Fit it again, on a table with a unique index."
    )


def _require_supported_fit(predictor: Predictor, rows: Equations) -> None:
    """Raise a ValueError for the kinds of fit that cannot give a population's quantiles."""
    if predictor.excess:
        reason = "from Tail but those of counterfactual, since it describes one tail. Use ALD"
    elif rows.instruments is not None:
        reason = "with instruments, since the treatment is then not as good as random"
    elif rows.event is not None:
        reason = (
            "with event=, since follow-up seldom shows each row's whole distribution. "
            "marginal_effects gives the effects on the quantiles of rows that are alike"
        )
    else:
        return
    raise ValueError(f"There are no population quantiles {reason}.")


def _require_levels(fitted: Array, wanted: Array) -> None:
    """Raise a ValueError unless the `fitted` levels cover a distribution and the `wanted` ones."""
    reaches_tails = fitted[0] <= MAX_TAIL_SHARE and fitted[-1] >= 1 - MAX_TAIL_SHARE
    are_enough = len(fitted) >= MIN_LEVELS
    if not (are_enough and reaches_tails) or np.diff(fitted).max().round(9) > MAX_LEVEL_GAP:
        raise ValueError(
            "A population's quantiles need each row's whole distribution, and the fitted levels "
            f"are {listing(fitted)}. Fit {MIN_LEVELS} or more, from {MAX_TAIL_SHARE:g} or less to "
            f"{1 - MAX_TAIL_SHARE:g} or more and at most {MAX_LEVEL_GAP:g} apart, such as "
            "quantiles=np.arange(1, 20) / 20."
        )
    outside = wanted[(wanted < fitted[0]) | (wanted > fitted[-1])]
    if outside.size:
        raise ValueError(
            f"The levels {listing(outside)} lie beyond the fitted ones, which run from "
            f"{fitted[0]} to {fitted[-1]}. Fit those levels too."
        )
