"""The imputing model's draws of censored responses.

A censored response is known only to lie beyond the value that was recorded: below a lower limit,
above an upper one, or after the end of a row's follow-up. The model that imputes the group effects
has a true likelihood, so such a response is one more unknown. Each sweep draws it from the model,
truncated at the recorded value (Chib, 1992). The rest of the sweep then sees no censoring.

In shapes, n counts the rows, and c the censored ones.

References
----------
Chib (1992). Bayes inference in the Tobit censored regression model. Journal of Econometrics 51.
Robert (1995). Simulation of truncated normal variables. Statistics and Computing 5.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.compiled import jit, lean
from pymc_quantile.engine.loss import spread
from pymc_quantile.extensions.groups.imputing.noise import NORMAL_MAD

TOBIT_ITERATIONS = 40  # The regression from which a chain starts takes this many steps.
OUTLIER_CLIP = 3  # Each step clips the errors at this many SDs.


class Censored(NamedTuple):
    """The rows whose responses are censored, and what is known of those responses."""

    rows: Array  # (c,): their positions among all of the rows
    directions: Array  # (c,): 1 if the response lies above its recorded value, and -1 if below
    recorded: Array  # (c,)

    @classmethod
    def of(cls, y: Array, directions: Array) -> Censored | None:
        """The rows of y (n,) whose `directions` (n,) are not zero, or None if there are none."""
        rows = np.flatnonzero(directions)
        if not rows.size:
            return None
        return cls(rows, directions[rows], y[rows])

    def starting_responses(self, residuals: Array, Z: Array) -> Array:
        """The `residuals` (n,) of the recorded responses, with a first draw of each censored one.

        A chain that began at the recorded values would take their heap for rows with tiny errors,
        and could need thousands of sweeps to leave it. So the draws come from a Tobit regression
        on the orthonormal design Z (p, n), which ignores the groups. Stochastic EM fits it.
        """
        y = residuals.copy()
        y[self.rows] = np.where(self.directions * self.recorded < 0, 0, self.recorded)
        rng = fixed_rng(len(y))
        errors = y.copy()
        for _ in range(TOBIT_ITERATIONS):
            sd = spread(errors) / NORMAL_MAD
            if not sd:  # The terms fit the rows exactly, which tuning will report.
                break
            errors -= Z @ errors.clip(-OUTLIER_CLIP * sd, OUTLIER_CLIP * sd) @ Z
            draw_censored(self, y, errors, np.zeros(len(y)), np.full(len(y), sd**-2), rng)
        return y


@jit
def draw_censored(
    censored: Censored,
    y: Array,
    errors: Array,
    mean: Array,
    precision: Array,
    rng: np.random.Generator,
) -> None:
    """Draw each censored response anew, which changes y (n,) and its `errors` (n,) in place.

    Given its component of the mixture, each error is normal with this `mean` and `precision` (n,).
    """
    for k in range(len(censored.rows)):
        i = censored.rows[k]
        direction = censored.directions[k]
        inverse_sd = math.sqrt(precision[i])
        expected = y[i] - errors[i] + mean[i]
        bound = direction * (censored.recorded[k] - expected) * inverse_sd
        response = censored.recorded[k] + direction * _excess_of_normal(bound, rng) / inverse_sd
        errors[i] += response - y[i]
        y[i] = response


@jit
def _excess_of_normal(bound: float, rng: np.random.Generator) -> float:
    """How far a standard normal variable lies above `bound`, given that it does.

    A bound above zero would reject most normal draws, so Robert's exponential ones are used there.
    """
    if not bound > 0:
        excess = rng.standard_normal() - bound
        while excess < 0:
            excess = rng.standard_normal() - bound
        return excess
    mean_excess = 2 / (bound + math.sqrt(bound * bound + 4))
    excess = mean_excess * rng.standard_exponential()
    while (excess - mean_excess) ** 2 > 2 * rng.standard_exponential():
        excess = mean_excess * rng.standard_exponential()
    return excess


@lean
def restate_from_recorded(censored: Censored, y: Array, removed: Array) -> None:
    """Turn what is `removed` (n,) from the drawn responses y into what the recorded ones lose."""
    for k in range(len(censored.rows)):
        i = censored.rows[k]
        removed[i] += censored.recorded[k] - y[i]
