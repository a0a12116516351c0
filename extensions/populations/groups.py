"""The population of a fit with random or fixed effects.

The population is that of the rows of all groups together, and its errors allow for the drawing of
whole groups. What a change in a column does to it is found in one of two ways.

- `WithinGroups` serves a column that varies within groups. Each row keeps its groups' effects, and
  the fit moves its distribution.
- `AcrossGroups` serves a column that is constant in the groups of a random factor, as a worker's
  sex is. Such a column may also change how far the groups differ from one another, and the fit has
  no coefficient for that. So the quantile regression is solved again without the random effects.

A *factor* is one way to group the rows, such as by school. A group's *shift* moves all of its
quantiles alike, and its *spread* multiplies the distances between them. In shapes, n counts the
fitted rows, p the formula's columns, L the fitted quantile levels, and K the levels asked about.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import chain
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, fixed_rng, row_blocks
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.data.design import NewRows
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import BLOCK_ROWS, UNCOUNTED_ROW_SHARE, covariance_of_sum
from pymc_quantile.engine.equations.solutions import solve_each
from pymc_quantile.engine.tables.labels import lies_within
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.groups.effects import Effects
from pymc_quantile.extensions.groups.means import group_means
from pymc_quantile.extensions.groups.membership import Members, Membership
from pymc_quantile.extensions.groups.spreads import row_spreads
from pymc_quantile.extensions.populations import checks
from pymc_quantile.extensions.populations.fitted import Population
from pymc_quantile.extensions.populations.heaps import HEAP_IN_ERRORS, SumOfQuantiles, drawn_sums
from pymc_quantile.extensions.populations.influence import Linearisation, RowScores
from pymc_quantile.extensions.populations.mixture import Mixture
from pymc_quantile.extensions.ties.values import Values
from pymc_quantile.prediction.quantiles import fitted_quantiles

# The rows are divided among this many draws of the effects, and their mirror images.
EFFECT_DRAWS = 10


@dataclass(frozen=True, eq=False)
class GroupedPopulation(Population):
    """What the two descriptions of a grouped population share.

    Any censored responses in `rows` have been imputed. Quantiles are estimated for that latent
    response, and are then clipped to the limits in each draw.
    """

    common_limits: tuple[float, float]  # Every row's lower and upper limit, perhaps infinite.

    @property
    def effects(self) -> Effects:
        assert self.predictor.effects is not None
        return self.predictor.effects

    @property
    def is_censored(self) -> bool:
        return bool(np.isfinite(self.common_limits).any())

    @property
    def intervals(self) -> str:
        phrase = "that include the fit's error and the sampling of groups"
        return f"from percentiles {phrase}" if self.is_censored else phrase

    @property
    def recorded(self) -> Array:
        return super().recorded.clip(*self.common_limits)

    @property
    def limits(self) -> tuple[Array, Array]:
        lower, upper = (np.full(len(self.rows.y), limit) for limit in self.common_limits)
        return lower, upper

    def require_limits(self, rows: NewRows, weights: Array) -> None:
        lower, upper = self.common_limits
        if (rows.lower != lower).any() or (rows.upper != upper).any():
            raise ValueError(
                "With group effects, a counterfactual must keep the fitted limits. Leave their "
                "column as it was; or leave the effects out, and pass the groups as cluster=."
            )

    def suited_to(self, columns: Collection[str]) -> Population:
        """Compare across groups if any of the columns is constant in a random factor's groups."""
        fixing = {name: self._factors_that_fix(name) for name in columns}
        constant = [name for name in columns if fixing[name]]
        if not constant:
            return self
        if varying := [name for name in columns if not fixing[name]]:
            raise ValueError(
                f"This table changes {listing(constant)}, in which whole groups differ, and also "
                f"{listing(varying)}, which the fit compares within groups. Ask about each kind of "
                "change in turn; or leave the effects out, and pass the groups as cluster=."
            )
        for factor in chain(*fixing.values()):
            if not any(lies_within(factor.codes, codes) for codes in self.rows.dependence.clusters):
                raise ValueError(
                    f"This question compares whole groups of {factor.name!r}, and the fit's errors "
                    f"are not clustered by those. Fit again with {factor.name!r} as cluster=."
                )
        return self._across_groups

    def for_separate_sample(self) -> Population:
        if self.effects.fitted.absorbs:
            raise ValueError(
                "Fixed effects describe the fitted groups alone, so a separate sample has no "
                "counterfactual. Pass the fitted rows, with their index and some values changed; "
                "or leave the effects out, and pass the groups as cluster=."
            )
        return self._across_groups

    def _factors_that_fix(self, name: str) -> list[Members]:
        """The factors of random effects in each of whose groups the column `name` has one value."""
        columns = self.changes.rows.columns
        moved = [column for column in self.changes.lasting(name).columns if column in columns]
        values = [pd.factorize(columns[column])[0] for column in moved]
        return [
            factor
            for factor in self.effects.fitted.factors
            if not factor.absorbed and all(lies_within(factor.codes, codes) for codes in values)
        ]

    @cached_property
    def _across_groups(self) -> AcrossGroups:
        return AcrossGroups(**{field.name: getattr(self, field.name) for field in fields(self)})

    def covariates(self, rows: NewRows) -> Array:
        """The design, with its means in the groups of any fixed effects (Mundlak, 1978)."""
        if not self.effects.fitted.absorbs:
            return rows.X
        return np.hstack([rows.X, self._fixed_means[rows.index]])

    def warnings_on_changes(self, terms: Sequence[str]) -> list[QuantileWarning]:
        """Withhold the levels that lie in a heap so large that their quantile would not move."""
        distinct = Values.of(self.rows.y, self.weights)
        position = np.searchsorted(distinct.shares.cumsum(), self.tau)
        position = position.clip(max=len(distinct.shares) - 1)
        is_below = self.rows.y[:, None] <= distinct.values[position]
        shares = self.weights / self.weights.sum()
        influences = shares[:, None] * (is_below - shares @ is_below)
        errors = np.sqrt(np.diag(covariance_of_sum(self.rows, influences.__getitem__, None)))
        in_heap = distinct.shares[position] > HEAP_IN_ERRORS * errors
        return checks.in_heap(self.levels[in_heap[self.predictor.scale.order]], terms)

    def reported(self, estimates: Linearisation) -> Any:
        if self.is_censored:
            return SumOfQuantiles(((1.0, estimates),))
        return super().reported(estimates)

    @cached_property
    def _fixed_means(self) -> Array:
        """Each fitted row's means of the design's columns, in its groups of fixed effects."""
        membership = self.effects.fitted
        return membership.W @ group_means(membership, self.rows.basis.Z, self.weights)[0]

    @cached_property
    def _rows_with_means(self) -> Equations:
        """The fitted rows, with `covariates` as their design."""
        rows = self.rows
        X = self.covariates(self.with_design(rows.basis.X))
        added = X.shape[1] - len(rows.basis.terms)
        terms = (*rows.basis.terms, *(f"group mean {number}" for number in range(added)))
        return replace(rows, basis=Basis(X, terms), smooths=rows.smooths.padded(added))


@dataclass(frozen=True, eq=False)
class WithinGroups(GroupedPopulation):
    """A population whose rows keep their groups, and so their shifts and spreads.

    Each row takes its effects from one posterior draw. Their posterior means would be too close
    together, and would make the population too narrow.
    """

    holds_groups: ClassVar[bool] = True

    @property
    def remark(self) -> str:
        return ", with each row kept in its groups"

    @cached_property
    def scores(self) -> RowScores:
        quantiles = self.effects.quantiles(self.rows.basis.X, self.effects.fitted, self.beta)
        return RowScores(self._rows_with_means, quantiles.T)

    def latent_responses(self) -> Array:
        """The responses, with each censored one drawn from its distribution past the limit."""
        y = self.rows.y
        lower, upper = self.common_limits
        quantiles, _ = self._drawn_quantiles(self.with_design(self.rows.basis.X))
        zeros = np.zeros(len(y))
        mixture = Mixture(quantiles, self.rows.basis.X, self.lines, zeros, zeros, y, len(y))
        at_limit = mixture.row_cdfs(y)
        share = fixed_rng(len(y)).uniform(size=len(y))
        level = np.where(y >= upper, 1 - share * (1 - at_limit), share * at_limit)
        drawn = mixture.row_quantiles(level)
        return np.select([y >= upper, y <= lower], [drawn.clip(upper), drawn.clip(max=lower)], y)

    def reported(self, estimates: Linearisation) -> Any:
        """Quantiles on the user's scale, whose errors count the groups' random slopes only once.

        A group with a steep slope raises the fitted coefficient, and that error is in beta's part.
        It also lowers all groups' departures from that coefficient, since those average zero.
        """
        fitted = self.effects.fitted
        by_term = estimates.of_beta.reshape(*self.beta.shape, -1).sum(axis=0)
        of_rows = estimates.of_rows
        effects = fitted.by_factor(self.effects.draws.mean(axis=0))
        for factor, by_group in zip(fitted.factors, effects, strict=True):
            shares = factor.shares(self.weights)
            on_mean = (shares / factor.totals().clip(1))[:, None] * (by_group - shares @ by_group)
            for position, column in self._slope_columns(factor).items():
                of_rows = of_rows - np.outer(on_mean[factor.codes, position], by_term[column])
        return super().reported(replace(estimates, of_rows=of_rows))

    def draws(self, terms: Sequence[Any], count: int, df: float) -> tuple[Array | None, Array]:
        if not self.is_censored:
            return super().draws(terms, count, df)

        def covariance_of(parts: Sequence[Linearisation]) -> Array:
            joint = Linearisation.in_turn(parts)
            root = joint.covariance_root(self.scores, self.predictor.beta.scale)
            return root @ root.T

        def quantiles_of(latent: Array) -> Array:
            return self.predictor.scale.recorded(latent.clip(*self.common_limits))

        return drawn_sums(terms, covariance_of, quantiles_of, count, df)

    def _quantiles(
        self, rows: NewRows, shares: Array, residual_shares: Array, y: Array, size: float
    ) -> tuple[Linearisation, Array]:
        """The quantiles of the `Mixture` of these rows in their groups.

        A spread stretches a row's quantiles about their centre. So it multiplies the derivative by
        each level's coefficients, but not that by their mean over the levels.
        """
        quantiles, spread = self._drawn_quantiles(rows)
        X = np.hstack([rows.X * spread[:, None], rows.X * (1 - spread[:, None])])
        mixture = Mixture(quantiles, X, self.lines, shares, residual_shares, y, size)
        estimates, of_residuals = mixture.quantiles(self.tau)
        level_count, term_count = self.beta.shape
        by_level = estimates.of_beta.reshape(level_count, 2, term_count, -1)
        of_level, of_centre = by_level.swapaxes(0, 1)
        of_beta = (of_level + of_centre.mean(axis=0)).reshape(self.beta.size, -1)
        of_others = self._error_of_unbounded(rows, mixture, estimates.estimate)
        return replace(estimates, of_beta=of_beta, of_others=of_others), of_residuals

    def _error_of_unbounded(self, rows: NewRows, mixture: Mixture, estimate: Array) -> Array:
        """An error (1, K) that allows for the fixed effects whose rows are all censored.

        Such an effect may lie any distance beyond the limit. With this error, a 95% interval
        reaches the answer that would hold if no change could bring those rows inside.
        """
        direction = np.sign(self.effects.fitted.W @ self.effects.unbounded)[rows.index]
        if not (direction * (mixture.shares - mixture.residual_shares)).any():
            return np.zeros((1, len(estimate)))
        far_out = replace(mixture, fitted=mixture.fitted + direction * np.ptp(self.rows.y))
        both = estimate, far_out.quantiles(self.tau)[0].estimate
        return np.diff(np.clip(both, *self.common_limits), axis=0) / 2

    def _drawn_quantiles(self, rows: NewRows) -> tuple[Array, Array]:
        """The quantiles (L, m) and the spreads (m,) of m rows, each under its draw of effects.

        A change in the design acts through the reported coefficients alone, whose errors are known.
        The spread stretches it about its mean over the levels.
        """
        as_fitted = self.rows.basis.X[rows.index]
        membership = self._membership(rows)
        draw_of_row = self._draw_of_row[rows.index]
        quantiles = np.empty((len(self.beta), len(rows.X)))
        spread = np.empty(len(rows.X))
        for number in np.unique(draw_of_row):
            effects = self._effect_draws[number]
            chosen = np.flatnonzero(draw_of_row == number)
            groups = membership.take(chosen)
            quantiles[:, chosen] = effects.quantiles(as_fitted[chosen], groups, self.beta).T
            spread[chosen] = row_spreads(effects.spreads.estimate, groups)[:, 0]
        change = fitted_quantiles(self.beta, rows.X - as_fitted)
        centre = change.mean(axis=0)
        return quantiles + centre + spread * (change - centre), spread

    def _membership(self, rows: NewRows) -> Membership:
        """The groups of some fitted rows, whose random slopes multiply the rows' new design."""
        factors = []
        for factor in self.effects.fitted.take(rows.index.to_numpy()).factors:
            for position, column in self._slope_columns(factor).items():
                factor.values[:, position] = rows.X[:, column]
            factors.append(factor)
        return Membership(tuple(factors))

    def _slope_columns(self, factor: Members) -> dict[int, int]:
        """The design's column for each random slope, by its position among a factor's terms."""
        terms = self.rows.basis.terms
        slopes = {k: term for k, term in enumerate(factor.terms) if term != "Intercept"}
        if lacking := [term for term in slopes.values() if term not in terms]:
            raise ValueError(
                f"The groups of {factor.name!r} have slopes in {listing(lacking)}, and a "
                "population's quantiles need their average too. Write that term outside the "
                "brackets as well, as in x + (1 + x | g)."
            )
        return {position: terms.index(term) for position, term in slopes.items()}

    @cached_property
    def _effect_draws(self) -> list[Effects]:
        """Single draws of the effects, in pairs whose shifts have opposite errors and so cancel."""
        effects = self.effects
        mean = effects.draws.mean(axis=0)
        single_draws = []
        for pick in np.linspace(0, len(effects.draws) - 1, EFFECT_DRAWS).astype(int):
            spreads = effects.spreads._replace(draws=effects.spreads.draws[[pick]])
            for shifts in (effects.draws[[pick]], 2 * mean - effects.draws[[pick]]):
                single_draws.append(effects._replace(draws=shifts, spreads=spreads))
        return single_draws

    @cached_property
    def _draw_of_row(self) -> Array:
        """The position in `_effect_draws` of each fitted row's draw. Shape (n,)."""
        return fixed_rng(0).permutation(len(self.rows.y)) % len(self._effect_draws)


@dataclass(frozen=True, eq=False)
class AcrossGroups(GroupedPopulation):
    """A population whose random effects are part of each row's distribution, as with `cluster=`.

    Its coefficients are the classical fit without those effects. Any fixed effects are allowed for
    by the group means of the design. Its results are drawn by `WithinGroups`.
    """

    @property
    def remark(self) -> str:
        return ", from a comparison between groups"

    @cached_property
    def beta(self) -> Array:
        rows = self._rows_with_means
        optima = solve_each(rows, [(tau, rows.weights[0]) for tau in rows.tau])
        return np.array([best for best, *_ in optima]) @ rows.basis.to_beta.T

    @cached_property
    def scores(self) -> RowScores:
        """The scores of the rows that are fitted inside the limits, since the rest are imputed."""
        rows = self._rows_with_means
        quantiles = fitted_quantiles(self.beta, rows.basis.X)
        lower, upper = self.common_limits
        counted = np.where((lower < quantiles) & (quantiles < upper), 1, UNCOUNTED_ROW_SHARE)
        return RowScores(replace(rows, weights=rows.weights * counted), quantiles, inflated=True)

    @property
    def _across_groups(self) -> AcrossGroups:
        return self

    def reported(self, estimates: Linearisation) -> Any:
        """Quantiles on the user's scale, with the error of this class's own coefficients by row."""
        through_beta = self.scores.influences(estimates.of_beta)
        blocks = row_blocks(len(self.rows.y), BLOCK_ROWS)
        of_scores = np.vstack([through_beta(block) for block in blocks])
        of_fit = np.zeros((len(self.predictor.beta.mean), len(self.tau)))
        of_rows = estimates.of_rows + of_scores
        return super().reported(replace(estimates, of_rows=of_rows, of_beta=of_fit))
