"""A fit that withholds some of its numbers, whatever its data."""

import numpy as np

import pymc_quantile as pmq
from pymc_quantile.engine.warning import stop

UNBOUNDED = [np.inf, -np.inf, np.inf]


def withholding(fit, what, **subjects):
    """A copy with one more warning, which withholds "estimates" or "intervals"."""
    warning = stop("unsettled", "The data cannot show this.", withholds=what, **subjects)
    report = fit._report._replace(warnings=[*fit.warnings, warning])
    parts = fit._groups, fit._layout, fit._design, fit._rows
    return pmq.Fit(*parts, report, fit._distribution, fit._effects)


def assert_same_but(found, whole, lost):
    """`found` is NaN just where it is `lost`, and is otherwise as in the whole answer."""
    found, whole = np.asarray(found, float), np.asarray(whole, float)
    lost = np.broadcast_to(lost, found.T.shape).T
    np.testing.assert_array_equal(np.isnan(found), lost)
    np.testing.assert_allclose(found[~lost], whole[~lost])
