"""A fit that withholds some of its numbers, whatever its data."""

import pymc_quantile as pmq
from pymc_quantile.engine.warning import stop


def withholding(fit, what, **subjects):
    """A copy with one more warning, which withholds "estimates" or "intervals"."""
    warning = stop("unsettled", "The data cannot show this.", withholds=what, **subjects)
    report = fit._report._replace(warnings=[*fit.warnings, warning])
    parts = fit._groups, fit._layout, fit._design, fit._rows
    return pmq.Fit(*parts, report, fit._distribution, fit._effects)
