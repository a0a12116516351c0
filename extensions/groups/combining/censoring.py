"""What keeps a censored fit's quantiles from resting on the model that imputes the responses.

A row *shows* a quantile level if its quantile, in its own groups, lies inside its limits and within
its follow-up. Only then do the data say on which side of that quantile the response fell. In any
other row the imputing model decides, and so draws the fit toward its own quantiles.

Let H be the Hessian of the check loss at one level, H_s that of the rows which show the level, and
S = H^-1 H_s their *share* of the information. If those rows put the quantile at a distance d from
the model's, then the completed tables put it at the *gap* S d. So the estimate is moved on by
(S^-1 - I) times the gap, to where the rows that show the level would put it, and its variance grows
to match. With long groups and a limit, that is one Newton step toward Powell's estimate. Where
the share is too small for such a step, the estimate is withheld.

A *completed* table is the rows less one imputation of their effects, with its censored responses
drawn. Gamma means the p coefficients in an orthonormal basis Z of the design. There are n rows, L
quantile levels and N draws.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, eigh

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.extensions.groups.combining.completion import Completion, Newton
from pymc_quantile.extensions.groups.combining.design_effect import AVERAGED_TABLES, DesignEffect
from pymc_quantile.extensions.groups.combining.rubin import ImputedEstimates
from pymc_quantile.extensions.groups.imputing.drift import MIN_RELATIVE_UNCENSORED_SHARE
from pymc_quantile.extensions.survival.weighting import follow_up_of

# A coefficient is withheld if the rows that show its level have under this share of its
# information. Below that, a step from the imputing model's quantile often overshoots.
MIN_SHOWN_SHARE = 0.1
# Along a direction with a smaller share than this, the gap is mostly noise, and the step fades out.
FADING_SHARE = 0.05
LEAST_SHARE = 1e-6  # This takes the place of zero in a share that is divided by.
# The gap varies less than the quantile fit does, since the imputing model follows the same rows.
# Its variance is about this share of the fit's. It is 0.36 for the median of normal errors, and
# less in short groups.
GAP_VARIANCE_SHARE = 0.3
STEP_MONTE_CARLO_ERROR = 0.1  # The chains run until the step is good to this many standard errors.


class ShownShares(NamedTuple):
    """The share S of each level's information that comes from the rows which show that level."""

    shares: Array  # (L, p): the eigenvalues of S
    axes: Array  # (L, p, p): its eigenvectors, as columns
    is_open: Array  # (L, p): the columns of the design whose coefficients the rows do not settle
    is_hidden: Array  # (L, p): those that no smooth's penalty settles either

    @classmethod
    def of(cls, recorded: Equations, newton: Newton, median: Array) -> ShownShares:
        """The shares for the `recorded` rows, which have the limits and events.

        `median` (p,) is the gamma of the completed tables' median regression.
        """
        completion = newton.completion
        rows = completion.rows
        densities = rows.weights[0] * np.sqrt(completion.precision) * completion.spreads
        chances = _chances_of_showing(recorded, newton, median)
        hessian = rows.basis.gram(densities)
        by_level = [eigh(rows.basis.gram(densities * chance), hessian) for chance in chances]
        shares, axes = map(np.array, zip(*by_level, strict=True))

        is_open = _shares_of_terms(rows.basis, densities, chances) < MIN_SHOWN_SHARE
        is_hidden = is_open
        if recorded.smooths:
            # A penalty settles its own columns, so the formula's others are judged without them.
            is_free = ~recorded.smooths.penalised
            of_free_terms = _shares_of_terms(recorded.basis.only(is_free), densities, chances)
            is_hidden = np.zeros_like(is_open)
            is_hidden[:, np.flatnonzero(is_free)] = of_free_terms < MIN_SHOWN_SHARE
        return cls(shares.clip(0, 1), axes, is_open | is_hidden, is_hidden)

    def step(self, gap: Array) -> Array:
        """The change in gamma (L, p), from the completed fit's `gap` to the imputing model's."""
        return (self._to_step @ gap[..., None])[..., 0]

    def step_errors(self, within: Array, rng: np.random.Generator) -> Array:
        """Draws (N, L, p) of the error that the step adds, from as many `within` a completed table.

        The gap's variance is a multiple of S W, where W is the covariance of those draws. The step
        makes that the same multiple of S^-1 W.
        """
        deviations = rng.permutation(within - within.mean(axis=0))
        return (self._to_step_errors @ deviations[..., None])[..., 0]

    def design_effect(
        self, newton: Newton, estimates: ImputedEstimates, table_count: int = AVERAGED_TABLES
    ) -> DesignEffect:
        """What dependent rows add to the covariance, from a mean over a few completed tables.

        Imputed responses are independent, and so dilute it. It is scaled up as a variance would be.
        """
        width = _width_from_uncensored(estimates.width, newton.completion)
        estimates = estimates._replace(width=width)
        diluted = DesignEffect.of(newton, newton.completion.rows.dependence, estimates, table_count)
        stretch = block_diag(*self._matrices(np.sqrt(self._inverse_shares)))
        return diluted._replace(excess=stretch @ diluted.excess @ stretch.T)

    def added_variance(self, newton: Newton) -> Array:
        """Roughly what the step adds to each coefficient's variance (L, p); infinite if hidden."""
        of_step = newton._replace(bread=self._to_step_errors @ newton.bread).variance
        return np.where(self.is_hidden, np.inf, of_step)

    def simulations_needed(self, newton: Newton) -> float:
        """How many simulated tables must measure the gap, whose error the step magnifies.

        One such table gives the gap with an error of about the variance W.
        """
        magnified = newton._replace(bread=self._to_step @ newton.bread).variance
        ratios = magnified / (newton.variance + self.added_variance(newton))
        return float(ratios[:, : newton.completion.term_count].max()) / STEP_MONTE_CARLO_ERROR**2

    @property
    def _to_step(self) -> Array:
        """The matrices (L, p, p) that turn the gap into the step."""
        return self._matrices(self._inverse_shares - 1)

    @property
    def _to_step_errors(self) -> Array:
        """The matrices (L, p, p) that turn errors within a completed table into the step's."""
        shares = self.shares.clip(FADING_SHARE)
        return self._matrices(np.sqrt(GAP_VARIANCE_SHARE * (1 / shares - shares)))

    @property
    def _inverse_shares(self) -> Array:
        """About 1 / share (L, p), except that it falls back to one as a share vanishes."""
        return 1 + (1 - self.shares) * self.shares / (self.shares**2 + FADING_SHARE**2)

    def _matrices(self, eigenvalues: Array) -> Array:
        """The matrices (L, p, p) that have the eigenvectors of S, and these eigenvalues (L, p)."""
        return self.axes * eigenvalues[:, None] @ np.linalg.inv(self.axes)


def _chances_of_showing(recorded: Equations, newton: Newton, median: Array) -> Array:
    """The probability (L, n) that each row shows each level, over a few draws of its effects."""
    completion = newton.completion
    Z = completion.rows.basis.Z
    follow_up = None if recorded.event is None else follow_up_of(recorded)
    medians = median @ Z
    without_shifts = medians + completion.spreads * (newton.start @ Z - medians)
    chances = np.zeros(without_shifts.shape)
    for effects in completion.copy_effects:
        shifts = completion.membership.W @ effects + completion.shift(effects) @ Z
        quantiles = without_shifts + shifts
        chances += follow_up.followed(quantiles) if follow_up else recorded.inside(quantiles)
    return chances / len(completion.copy_effects)


def _shares_of_terms(basis: Basis, densities: Array, chances: Array) -> Array:
    """Each coefficient's variance with all rows, over that with those that show a level. (L, p)."""

    def variances(weights: Array) -> Array:
        return np.diag(basis.to_beta @ np.linalg.solve(basis.gram(weights), basis.to_beta.T))

    with_shown_rows = [variances(densities * chance.clip(LEAST_SHARE)) for chance in chances]
    return variances(densities) / np.array(with_shown_rows)


def _width_from_uncensored(width: Array, completion: Completion) -> Array:
    """Draws (chain, M, p) of the errors' width, shrunk so that imputed rows have no say in it.

    A row's influence by way of the width is read from these draws' covariance with gamma, which is
    cut to the share of rows that are uncensored. If that share is low in some direction, the chains
    wander, and the covariance is mostly chance. It is then dropped.
    """
    is_uncensored = 1.0 * (completion.directions == 0)
    share = completion.rows.basis.gram(is_uncensored)
    if np.linalg.eigvalsh(share)[0] < MIN_RELATIVE_UNCENSORED_SHARE * is_uncensored.mean():
        share = np.zeros_like(share)
    mean = width.mean(axis=(0, 1))
    return mean + (width - mean) @ share
