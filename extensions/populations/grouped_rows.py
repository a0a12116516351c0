"""From the rows that a fit with group effects stores, to a sample of its population.

The fit stores its rows as the table had them. Here they get what the fit gave them before it began:
a row for each observation, a continuous response, and clusters. A *factor* is one way to group the
rows, such as by school, and a `Membership` holds each row's group under every factor.
"""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any

from pymc_quantile.engine.data.dependence import Dependence
from pymc_quantile.engine.data.observed import Data, Sample
from pymc_quantile.engine.data.rounding import Rounding, jitter
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.tables.labels import lies_within
from pymc_quantile.extensions.groups.clustering import clusters_of
from pymc_quantile.extensions.groups.membership import Membership
from pymc_quantile.extensions.populations.fitted import Population
from pymc_quantile.extensions.populations.groups import WithinGroups
from pymc_quantile.reporting.report import Report


def population_in_groups(plain: Population, report: Report) -> WithinGroups:
    """The population of a fit with group effects, whose rows `plain` has as they were recorded.

    The rows get the clusters that the fit used. Rounded responses are spread as they were in the
    fit, and censored ones are imputed, so that the response is continuous.
    """
    effects = plain.predictor.effects
    assert effects is not None
    data = _each_observation(plain, effects.fitted, report.model.specification.get("resolution"))
    rows = replace(Equations.of(data, plain.rows.tau), dependence=_dependence(data, report))
    labels = plain.labels.repeat(plain.rows.frequency.astype(int))
    predictor = plain.predictor._replace(effects=effects._replace(fitted=data.membership))

    recorded = WithinGroups(predictor, rows, labels, plain.tau, _common_limits(rows))
    if not rows.censored:
        return recorded
    latent = replace(rows, y=recorded.latent_responses(), lower=None, upper=None)
    return replace(recorded, rows=latent)


def _common_limits(rows: Equations) -> tuple[float, float]:
    """The lower and the upper censoring limit. Raises unless all rows have the same ones."""
    lower, upper = rows.limits
    if (lower != lower[0]).any() or (upper != upper[0]).any():
        raise ValueError(
            "With group effects, a population's quantiles need the same limits in every row. Clip "
            "the response to the narrowest limits, and fit with those. Or leave the effects out, "
            "and pass the groups as cluster=."
        )
    return float(lower[0]), float(upper[0])


def _each_observation(plain: Population, membership: Membership, resolution: Any) -> Data:
    """The rows in their groups, each repeated as often as it counts, and spread if rounded."""
    sample = {field.name: getattr(plain.rows, field.name) for field in fields(Sample)}
    data = Data(**sample, membership=membership)
    if not resolution:
        return data.one_row_each()
    rounding = Rounding.of(plain.predictor.design.response, resolution)
    if rounding.before and rounding.before.inverse:
        data = replace(data, raw=rounding.before.inverse(data.y))
    return jitter(data, rounding)


def _dependence(rows: Data, report: Report) -> Dependence:
    """The clusters that the fit chose, or else the dependence that the user declared.

    The fit's coefficients allow for its random effects whatever was declared, and a population's
    quantiles can do so only by clusters. So those groups are added, if there is room for them.
    """
    declared = rows.dependence
    weights = rows.weights[0]
    by_size, _ = rows.membership.clustering(weights)
    if not declared:
        by_name = {factor.name: factor for factor in rows.membership.factors}
        chosen = [by_name[name] for name in report.intervals.clustered_by]
        return clusters_of(chosen or by_size, weights)

    if type(declared) is not Dependence or len(declared.ways) > 1:  # A survey has its own design.
        return declared
    (way,) = declared.ways
    for factor in by_size:
        needs_clusters = not (factor.absorbed and declared.clusters)
        if needs_clusters and not lies_within(factor.codes, way):
            codes = clusters_of([factor], weights).cluster
            if not declared.clusters or lies_within(way, factor.codes):
                return replace(declared, cluster=codes)
            return replace(declared, second_cluster=codes)
    return declared
