"""What can be asked of a fit with instruments."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pymc_quantile.answers.bands import Errors
from pymc_quantile.engine.arrays import Array, probability
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.threads import in_parallel, serial_blas
from pymc_quantile.engine.warning import warn
from pymc_quantile.engine.wording import listing
from pymc_quantile.fits.coefficients import Coefficients
from pymc_quantile.models.instruments.checks import empty_sets
from pymc_quantile.models.instruments.inference import less_plain, robust_set


class Instrumented(Coefficients):
    def robust_interval(self, term: str, prob: float = 0.95) -> pd.DataFrame:
        """The values of an instrumented coefficient that the data do not reject, at each level.

        It holds however weak the instruments are, and takes no account of a prior.

        Returns
        -------
        DataFrame
            `lower` and `upper`, indexed by `tau`, with a row for each piece of the set. An end may
            be infinite. An empty set, which says that the instruments disagree, is NaN.

        Examples
        --------
        >>> z, u, e = np.random.default_rng(1).normal(size=(3, 1000))
        >>> fit = pmq.Score("y ~ [d ~ z]", {"y": z + 2 * u + e, "d": z + u, "z": z}).fit()
        >>> fit.robust_interval("d")
        """
        rows, prob = self._instrumented("robust_interval"), probability(prob, "prob")
        if not isinstance(term, str):
            raise TypeError(f"term must be the name of one term, not {term!r}.")
        columns, names = self._terms.columns(term), self._layout.terms
        if len(columns) > 1:
            raise ValueError(f"Name one of {listing(names[k] for k in columns)}, and not {term!r}.")
        if self._layout.constant[columns[0]] or len(names) == 1:
            raise ValueError("robust_interval is for a slope, in a formula with an intercept.")
        estimate, se = (
            values.reshape(rows.shape)[:, columns[0]]
            for values in (self._estimate, self._draws.std(axis=0))
        )

        def pieces(j: int) -> Array:
            return robust_set(rows.select([j]), columns[0], prob, estimate[j], se[j])

        with serial_blas():
            sets = in_parallel(pieces, range(len(rows.tau)), rows.threaded)
        warn(empty_sets(rows.tau[[not len(found) for found in sets]]))
        sets = [found if len(found) else np.full((1, 2), np.nan) for found in sets]
        index = pd.Index(np.repeat(rows.tau, [len(found) for found in sets]), name="tau")
        return pd.DataFrame(np.vstack(sets), index, ["lower", "upper"])

    def _less_plain(self) -> Errors:
        rows = self._instrumented('The hypothesis "exogenous"')
        if not rows.endogenous.any():
            raise ValueError("Each term is its own instrument here, so there is nothing to test.")
        with serial_blas():
            return Errors(less_plain(rows), self._layout.df)

    def _instrumented(self, purpose: str) -> Equations:
        if self._design.formula.instruments is None:
            raise ValueError(f'{purpose} needs instruments, as in Score("y ~ x + [d ~ z]", data).')
        return self._rows.required(purpose).equations
