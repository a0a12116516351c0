"""A fit's group effects as variables for ArviZ, under the names that Bambi would give them.

A *factor* g is one way to group the rows, such as by school. `1|g` has its groups' intercepts,
`1|g_sigma` their SD, and `spread|g` the multiple by which each group widens its errors.
"""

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

# The effects' draws are regressed on the coefficients' draws. That regression takes only as many
# coefficients as leave it this many draws for each.
DRAWS_PER_TERM = 5


def group_variables(
    posterior: xr.Dataset, draw_numbers: Array, effects: Effects, formula: Formula
) -> Iterator[NamedDraws]:
    """The variables `1|g`, `1|g_sigma` and `spread|g` of each factor g, and those of its slopes.

    They are given at the draws of each chain that `draw_numbers` lists. A fit retains fewer draws
    of its effects than of its coefficients, so each is used for several neighbouring draws.
    """
    chain_count = posterior.sizes["chain"]
    draw_count = posterior.sizes["draw"]
    positions = np.add.outer(draw_count * np.arange(chain_count), draw_numbers).ravel()
    picks = (positions / (chain_count * draw_count) * len(effects.draws)).astype(int)
    posterior = posterior.isel(draw=draw_numbers)
    require_storable(len(picks), effects.fitted.size, "group effects")
    shifts = _matched_to_coefficients(effects, picks, draws_of(posterior, "beta"))

    membership = effects.fitted
    sds = iter(draws_of(posterior, "group_sd").T)
    spread_places = iter(membership.spread_places)
    spreads = effects.spreads.total(membership, slice(None)) if effects.spreads.vary else None
    for grouping, factor, factor_shifts in zip(
        formula.groupings, membership.factors, membership.by_factor(shifts.T), strict=True
    ):
        dims = {f"{factor.name}__factor_dim": list(map(spelled, grouping.names))}
        for k, term in enumerate(factor.terms):
            sd = next(sds)
            name = f"{'1' if term == 'Intercept' else term}|{factor.name}"
            yield NamedDraws(name, factor_shifts[:, k].T, dims)
            if not factor.absorbed:  # Only random effects have an SD among the model's parameters.
                yield NamedDraws(f"{name}_sigma", sd, {})
        if spreads is not None and factor.has_spread:
            yield NamedDraws(f"spread|{factor.name}", spreads[:, next(spread_places)][picks], dims)


def dealt_to_chains(group: xr.Dataset) -> xr.Dataset:
    """The same draws in another order: dealt in turn to the half chains that R-hat compares.

    A fit with group effects pairs its draws with a few hundred imputations, whose own chains it has
    checked. In their first order each half chain would have only a few dozen of those, and chance
    alone would give some variable an R-hat above 1.01.
    """
    if "draw" not in group.dims:
        return group
    chains = group.sizes["chain"]
    draws = group.sizes["draw"]
    place_in_half = np.tile(np.arange(draws) % ((draws + 1) // 2), chains)
    source = np.empty(chains * draws, int)
    source[np.argsort(place_in_half, kind="stable")] = np.arange(chains * draws)
    sources = xr.Variable(("chain", "draw"), source.reshape(chains, draws))
    labels = {name: group[name] for name in ("chain", "draw")}
    dealt = group.drop_vars(labels).isel(chain=sources // draws, draw=sources % draws)
    return dealt.assign_coords(labels)


def _matched_to_coefficients(effects: Effects, picks: Array, beta: Array) -> Array:
    """The effects' draws numbered in `picks`, each moved to go with one draw of `beta`.

    An effect is moved by its regression on the coefficients, averaged over the quantile levels. A
    sum such as the intercept plus a group's effect then has the right posterior variance.
    """
    wanted = beta.mean(axis=1)[:, : len(effects.draws) // DRAWS_PER_TERM]
    retained = effects.beta.mean(axis=1)[:, : wanted.shape[1]]
    sd = retained.std(axis=0)
    slopes = np.linalg.pinv((retained - retained.mean(axis=0)) / sd) @ effects.draws
    return effects.draws[picks] + (wanted - retained[picks]) / sd @ slopes
