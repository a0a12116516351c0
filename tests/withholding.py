"""Helpers that make a fit withhold some of its numbers, whatever its data, and check the result."""

import numpy as np

import pymc_quantile as pmq
from pymc_quantile.engine.warning import stop

# These are the standard error and the lower and upper ends of an interval that is withheld.
UNBOUNDED = [np.inf, -np.inf, np.inf]


def withholding(fit, what, **subjects):
    """A copy of the fit with one more warning, which withholds its "estimates" or "intervals".

    `subjects` may name the `levels` and the `terms` that the warning concerns.
    """
    warning = stop("unsettled", "The data cannot show this.", withholds=what, **subjects)
    report = fit._report._replace(warnings=[*fit.warnings, warning])
    parts = fit._groups, fit._layout, fit._design, fit._rows
    return pmq.Fit(*parts, report, fit._distribution, fit._effects)


def assert_same_but(answer, whole, lost):
    """Check that `answer` is NaN exactly in the rows marked in `lost`, and else equals `whole`."""
    answer = np.asarray(answer, float)
    whole = np.asarray(whole, float)
    lost = np.broadcast_to(lost, answer.T.shape).T
    np.testing.assert_array_equal(np.isnan(answer), lost)
    np.testing.assert_allclose(answer[~lost], whole[~lost])
