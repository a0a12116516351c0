"""Predicting with a potential whose quantile is `X @ beta`, after `pm.set_data` has changed X.

Such a potential reads its rows once, and its likelihood is of those rows alone. Its coefficients
still give the quantiles of any others. There are N draws, L quantile levels and n new rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pymc_quantile.arviz.linear import LinearPotential
from pymc_quantile.arviz.potential import Potential
from pymc_quantile.engine.arrays import Array, require_finite
from pymc_quantile.engine.equations.equations import Equations, from_arrays
from pymc_quantile.models.contract.tensors import ReadData

NO_LIKELIHOOD = (
    "The data has changed since this potential was built, and it can only predict at new rows. Set "
    "the data back, or use quantile_potential, which can score new rows too."
)


@dataclass(frozen=True, eq=False)
class AtNewRows(Potential):
    """A linear potential at rows that it did not fit, for which it has no responses."""

    linear: LinearPotential  # It holds the new rows, with a placeholder for each response.

    @classmethod
    def of(cls, fitted: LinearPotential, data: ReadData) -> AtNewRows:
        """The `fitted` potential, at the present values of the `data` that it was built from."""
        now = ReadData.of(data.tensors).values
        X = now.get("X", fitted.rows.basis.X)
        if X.shape[1:] != fitted.rows.basis.X.shape[1:]:
            raise ValueError(f"X now has shape {X.shape}, which does not suit the coefficients.")

        def column(key: str, of_fitted_rows: Array) -> Array:
            """An argument's value (n,) in each new row."""
            values = now.get(key, of_fitted_rows)
            if key not in now and (values == values[0]).all():
                values = values[0]
            if np.ndim(values) and len(values) != len(X):
                raise ValueError(
                    f"X now has {len(X):,} rows, and {key} has {len(values):,}. Give {key} to the "
                    "potential as pm.Data, and set it along with X."
                )
            return np.broadcast_to(values, len(X))

        lower = column("lower", fitted.limits[0])
        upper = column("upper", fitted.limits[1])
        placeholder = np.zeros(len(X)).clip(lower, upper)
        rows = from_arrays(X, placeholder, quantiles=fitted.tau, lower=lower, upper=upper)
        offset = fitted.record.equations.offset
        if offset is not None:
            offset = column("offset", offset)
            require_finite(offset, "offset")
            rows = rows.less(offset)
        record = replace(fitted.record, equations=rows)
        return cls(fitted.draws, replace(fitted, record=record))

    @property
    def tau(self) -> Array:
        return self.linear.tau

    @property
    def limits(self) -> tuple[Array, Array]:
        return self.linear.limits

    @property
    def has_law(self) -> bool:
        return self.linear.has_law

    @property
    def y(self) -> None:
        return None

    @property
    def rows(self) -> Equations:
        raise ValueError(NO_LIKELIHOOD)

    def log_likelihood(self) -> Array:
        raise ValueError(NO_LIKELIHOOD)

    def quantiles(self, chunk: slice) -> Array:
        return self.linear.quantiles(chunk)

    def responses(self, rng: np.random.Generator) -> Array:
        return self.linear.responses(rng)
