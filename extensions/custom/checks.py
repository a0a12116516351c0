"""The warnings of a `Custom` fit, which are those of `pmq.adjust` made to withhold numbers.

`adjust` returns every draw, and only warns. A fit *withholds* what a Stop names: an estimate is
then NaN, or an interval unbounded. A subject is a category whose variables the model pools.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_quantile.adjustments.checks.dependence import too_few_units
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.warning import QuantileWarning, changed
from pymc_quantile.extensions.custom.new_rows import QuantileDraws

# These Stops say that an estimate is not of the quantile. Any other withholds only the intervals.
STOPS_OF_ESTIMATES = "ties", "not-identified", "off-level", "shared-scale"
# A hierarchy measures how its subjects differ by itself, so its intervals hold with few of them.
ABOUT_THE_CLUSTERS = "few-clusters", "uneven-clusters"


def of_a_fit(
    warnings: Sequence[QuantileWarning], shares_variables: bool, is_clustered_by_default: bool
) -> list[QuantileWarning]:
    """The warnings of `adjust`, with each Stop made to withhold the levels that it names.

    If the levels share some variables, what spoils one level spoils them all.
    """
    result = []
    for warning in warnings:
        if is_clustered_by_default and warning.code in ABOUT_THE_CLUSTERS:
            continue
        if warning.grade == "Stop":
            warning = _withholding(warning, at_every_level=shares_variables)
        result.append(warning)
    return result


def _withholding(warning: QuantileWarning, at_every_level: bool) -> QuantileWarning:
    of_estimates = warning.code in STOPS_OF_ESTIMATES
    withheld = "estimates are NaN" if of_estimates else "intervals are unbounded"
    if not warning.levels:
        consequence = f"The fit's {withheld}."
    elif at_every_level:
        consequence = f"The levels share variables, so all the {withheld}."
    else:
        consequence = f"The {withheld} there."
    return changed(
        warning,
        finding=f"{warning._finding} {consequence}",
        levels=() if at_every_level else warning.levels,
        withholds="estimates" if of_estimates else "intervals",
    )


def confined_variables(draws: QuantileDraws, rows: Equations) -> list[QuantileWarning]:
    """Withhold the intervals of any variable that rests on a few of the rows' declared clusters.

    The slope of the quantile in each of its elements is judged as a column of a design would be.
    """
    graph = draws.graph
    if graph.subjects or not rows.dependence:
        return []
    warnings = []
    for rv in graph.own_variables:
        # The warning names the variable itself, and every deterministic that is computed from it.
        names = [name for name in graph.variables if rv in set(ancestors([graph.model[name]]))]
        for slopes in draws.slopes(rv):
            column = (slopes / np.abs(slopes).max().clip(1e-300)).round(5)
            basis = Basis(column[:, None], (rv.name.split("::")[-1],))
            found = too_few_units(replace(rows, basis=basis))
            warnings += [changed(one, terms=names) for one in found if one.code == "confined-term"]
    return list(dict.fromkeys(warnings))
