"""Fixed effects beside censoring, which are imputed as correlated random effects.

Without censoring, a fixed effect has a flat prior. With it, that prior would put a wholly censored
group at infinity, and a mostly censored one too far out, which biases the slopes in short groups.
So the effects are taken to be normal about a linear function of the covariates' group means
(Chamberlain, 1984). In a linear model without censoring, that gives the slopes of fixed effects.

The chain has those m means among the covariates of its location x'b, and draws only the rest of
each effect. The fit's other steps expect whole effects, so each record of M sweeps is restated.
There are n rows and K effects. Gamma means the d coefficients in an orthonormal basis of the
design, whose last m columns are the means.

References
----------
Chamberlain (1984). Panel data. In Handbook of Econometrics, volume 2.
"""

from __future__ import annotations

from typing import NamedTuple

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.extensions.groups.imputing.chain import Sweeps
from pymc_quantile.extensions.groups.membership import Membership


class CorrelatedEffects(NamedTuple):
    """The part of the fixed effects that the covariates' group means explain."""

    basis: Basis  # That of the whole design.
    means: Array  # (K, m): the means, as effects on the chain's standardised terms

    @classmethod
    def of(
        cls, basis: Basis, means: Array, membership: Membership, to_units: list[Array]
    ) -> CorrelatedEffects:
        """`to_units` takes each factor's standardised effects to the units of the `means`."""
        standardised = means.copy()
        for factor_means, factor_to_units in zip(
            membership.by_factor(standardised), to_units, strict=True
        ):
            factor_means /= factor_to_units[0, 0]
        return cls(basis, standardised)

    def restate(self, sweeps: Sweeps) -> None:
        """Move what the means explain out of each sweep's location and into its effects."""
        first_mean = len(self.basis.terms) - self.means.shape[1]
        slopes = sweeps.lines[:, 0] @ self.basis.to_beta[first_mean:].T
        sweeps.lines[:, 0] -= slopes @ self.basis.to_gamma[:, first_mean:].T

        of_groups = slopes @ self.means.T
        sweeps.effects[:] += of_groups
        sweeps.expected[:] += of_groups
        of_rows = slopes @ self.basis.X[:, first_mean:].T
        sweeps.removed[:] += of_rows
        sweeps.simulated_removed[:] += of_rows[sweeps.with_simulation]
