"""The one way to fit a model again on other rows, for folds and for resamples.

A method holds the options of a model such as `ALD`, without the data. A set-up holds all that is
known of a fit before sampling. The defaults that a table chooses are such things as the size of a
spline's basis.
"""

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.fitting.method import Method
from pymc_quantile.fitting.sampling import beta_of
from pymc_quantile.fitting.setting_up import set_up
from pymc_quantile.fitting.setup import FitRequest, FitResult, Setup, sampler_for
from pymc_quantile.fitting.table import Table
from pymc_quantile.inference.draws import estimate_of
from pymc_quantile.prediction.predictor import Predictor

CHAINS = 4  # A refit has as many chains as `fit` has by default.


class Refit(NamedTuple):
    """A model that has been set up and fitted on some rows."""

    setup: Setup
    result: FitResult

    @property
    def estimate(self) -> Array:
        """The point estimate of beta. Shape (levels, terms)."""
        return estimate_of(self.setup.layout, self.result.groups["posterior"])

    @property
    def predictor(self) -> Predictor:
        """What predicts at new rows, from the estimate and the covariance of the draws."""
        beta = beta_of(self.result.groups)
        normal = Gaussian.of_draws(beta.reshape(len(beta), -1))._replace(mean=self.estimate.ravel())
        return Predictor(self.setup.table.design, self.setup.layout, normal, self.result.effects)


class Refitter(NamedTuple):
    """Makes quiet fits of one method, with no progress bar and no warning shown."""

    method: Method
    sampler: str  # The user's `sampler=`, which may be "auto".
    draws: int  # The draws in each chain. A model with more coefficients gets one for each.
    wants_intervals: bool
    wants_warnings: bool = False

    def check(self, whole: Setup) -> None:
        """Raise unless the sampler can refit this table."""
        sampler = sampler_for(whole, self.sampler)
        if sampler and sampler.needs_model:
            raise ValueError(f'sampler={self.sampler!r} is too slow for many refits. Use "auto".')

    def refit(self, table: Table, rng: np.random.Generator) -> Refit:
        """Fit other rows, with the defaults that the whole table chose."""
        return self.fit(set_up(self.method, table), rng)

    def fit(self, setup: Setup, rng: np.random.Generator) -> Refit:
        """Fit rows that are set up already."""
        request = FitRequest(
            chains=CHAINS,
            draws=max(self.draws, setup.size),
            sampler=sampler_for(setup, self.sampler),
            rng=rng,
            wants_intervals=self.wants_intervals,
            wants_warnings=self.wants_warnings,
        )
        return Refit(setup, setup.fit(request))
