"""From a table's rows to the set-up of a fit, which holds all that is known before sampling.

Each feature of the model, such as rounding, group effects or smooths, is one step on the way. A
large table is reduced: its rows are replaced by a few that give the same posterior.

A method holds the options of a model such as `ALD`, without the data. To screen the terms is to
keep those that a lasso selects, if a shrinkage prior has too few rows for all. To spread a rounded
response is to jitter each value over the interval that rounds to it. A smooth is a penalised
spline, such as `s(x)` in a formula.
"""

from pymc_quantile.engine.data.rounding import Rounding, jitter
from pymc_quantile.engine.data.validation import require_estimable
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.limits import require_few_coefficients
from pymc_quantile.extensions.groups.fitting import set_up_groups
from pymc_quantile.extensions.smooths.fitting import FromSmoothedPartitions
from pymc_quantile.extensions.smooths.smoothness import with_smoothness
from pymc_quantile.fitting.dask_table import DaskTable
from pymc_quantile.fitting.method import Method
from pymc_quantile.fitting.plain import PlainSetup
from pymc_quantile.fitting.posterior import FromRows, should_reduce
from pymc_quantile.fitting.setup import Setup
from pymc_quantile.fitting.table import Table
from pymc_quantile.models.contract import seams
from pymc_quantile.models.density_weights import weight_by_density


def set_up_features(method: Method, table: Table) -> Setup:
    """Screen the terms, spread a rounded response, and allow for groups, smooths or weights."""
    rounding = table.ties.rounding if table.ties else None
    if method.resolution:
        rounding = Rounding.of(table.design.response, method.resolution)
    if isinstance(table, DaskTable):
        return _set_up_partitions(method, table, rounding)

    data = method.screened(table.rows, table.tau)
    require_few_coefficients(len(table.tau), len(data.basis.terms))
    if not should_reduce(method, table, Equations.of(data, table.tau)):
        require_estimable(data)  # A table that will be reduced is checked in its first pass.
    if rounding:
        data = jitter(data, rounding)
    if data.membership:
        return set_up_groups(method, table, rounding, data)

    rows = Equations.of(data, table.tau)
    if rows.smooths:  # Smooths bring weights of their own, for the density and for censored times.
        rows = with_smoothness(rows, method.tempers_smooths, method.bend)
    elif method.efficient:
        rows = weight_by_density(rows)
    elif not method.kind.has_law:
        rows = seams.changed_equations(rows)  # Censored times get their weights here.
    return PlainSetup(table, rounding, FromRows.of(method, table, rows))


def _set_up_partitions(method: Method, table: DaskTable, rounding: Rounding | None) -> PlainSetup:
    """The set-up of a Dask frame, whose rows are always reduced."""
    assert method.allows_reduction, "compatibility.py must refuse a Dask frame for this template."
    formula = table.design.formula
    require_few_coefficients(len(table.tau), len(formula.terms))
    if formula.curves:
        return PlainSetup(table, rounding, FromSmoothedPartitions.of(method, table, rounding))
    source = FromRows(method, table.source(rounding), in_memory=None, is_reduced=True)
    return PlainSetup(table, rounding, source)
