"""From a table's data to its equations. Each feature is one step, and only here is it chosen."""

from functools import partial

from pymc_quantile.engine.data.rounding import Rounding, jitter
from pymc_quantile.engine.data.validation import require_estimable
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.limits import require_few_coefficients
from pymc_quantile.engine.reduction.source import InMemory
from pymc_quantile.models.density_weights import weight_by_density
from pymc_quantile.models.smooths.smoothness import with_smoothness
from pymc_quantile.models.survival.weighting import weighted_for_censoring
from pymc_quantile.stages import ties
from pymc_quantile.stages.dask_smooths import SmoothedPartitions
from pymc_quantile.stages.groups import Grouped
from pymc_quantile.stages.method import Method
from pymc_quantile.stages.path import Setup, reduces
from pymc_quantile.stages.settling import settled
from pymc_quantile.stages.table import InMemoryTable, Table


def set_up(method: Method, table: Table) -> Setup:
    """The stages up to the posterior. Whatever is wrong with the input raises here."""
    if table.frame is None:  # A fold or a resample keeps the defaults of its whole table.
        return _arranged(method, table)
    return settled(method, table, partial(_arranged, method))


def _arranged(method: Method, table: Table) -> Setup:
    with table.tally.blamed():
        setup = method.arranged(table, partial(ties.set_up, prepare=_prepared))
        _ = setup.prior
    return setup


def _prepared(method: Method, table: Table) -> Setup:
    response, tau = table.design.response, table.tau
    rounding = Rounding.of(response, method.resolution) if method.resolution else None
    rounding = rounding or (table.ties.rounding if table.ties else None)
    if not isinstance(table, InMemoryTable):
        require_few_coefficients(len(tau), len(table.design.formula.terms))
        if table.design.formula.curves:
            return SmoothedPartitions.of(method, table, rounding)
        return Setup(method, table, rounding, table.source(rounding), None)

    data = method.screened(table.rows, tau)
    require_few_coefficients(len(tau), len(data.basis.terms))
    if not reduces(method, table, Equations.of(data, tau)):  # Or else its first pass checks.
        require_estimable(data)
    if rounding:
        data = jitter(data, rounding)
    if data.membership:
        return Grouped.of(method, table, rounding, data)

    rows = Equations.of(data, tau)
    if rows.smooths:  # They bring weights of their own, for the density and for censored times.
        rows = with_smoothness(rows, method.tempers_smooths, method.bend)
    elif method.efficient:
        rows = weight_by_density(rows)
    elif not method.kind.has_law:
        rows = weighted_for_censoring(rows)
    return Setup(method, table, rounding, InMemory(rows), rows)
