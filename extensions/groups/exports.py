"""Group effects as the variables that Bambi would give them, for ArviZ."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pymc_quantile.arviz.named_draws import NamedDraws
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.limits import require_storable
from pymc_quantile.engine.stack import draws_of
from pymc_quantile.engine.tables.labels import spelled
from pymc_quantile.extensions.groups.effects import Effects

DRAWS_PER_TERM = 5  # For the regression of the effects on the coefficients.


def group_variables(
    posterior: xr.Dataset, kept: Array, effects: Effects, formula: Formula
) -> Iterator[NamedDraws]:
    """Each factor's `1|g`, `1|g_sigma` and `spread|g`, at the `kept` draws of each chain.

    A fit keeps fewer draws of its effects than of beta, so each is used several times. It is moved
    by its regression on beta, so that a sum of the two has the right spread.
    """
    chains = posterior.sizes["chain"]
    count = posterior.sizes["draw"]
    place = np.add.outer(count * np.arange(chains), kept).ravel() / (chains * count)
    picks = (place * len(effects.draws)).astype(int)
    posterior = posterior.isel(draw=kept)
    require_storable(len(picks), effects.fitted.size, "group effects")
    beta = draws_of(posterior, "beta").mean(axis=1)[:, : len(effects.draws) // DRAWS_PER_TERM]
    own = effects.beta.mean(axis=1)[:, : beta.shape[1]]
    centre, sd = own.mean(axis=0), own.std(axis=0)
    slopes = np.linalg.pinv((own - centre) / sd) @ effects.draws
    shifts = effects.draws[picks] + (beta - own[picks]) / sd @ slopes

    fitted, sds = effects.fitted, iter(draws_of(posterior, "group_sd").T)
    spreads = iter(fitted.spread_places)
    whole = effects.spreads.whole(fitted, slice(None)) if effects.spreads.vary else None
    for grouping, factor, values in zip(
        formula.groupings, fitted.factors, fitted.by_factor(shifts.T), strict=True
    ):
        dims = {f"{factor.name}__factor_dim": list(map(spelled, grouping.names))}
        for k, (term, sd) in enumerate(zip(factor.terms, sds, strict=False)):
            name = f"{'1' if term == 'Intercept' else term}|{factor.name}"
            yield NamedDraws(name, values[:, k].T, dims)
            if not factor.absorbed:
                yield NamedDraws(f"{name}_sigma", sd, {})
        if whole is not None and factor.has_spread:
            yield NamedDraws(f"spread|{factor.name}", whole[:, next(spreads)][picks], dims)
