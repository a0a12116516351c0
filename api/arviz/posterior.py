"""A fit's draws as Bambi lays them out: a variable for each term, smooth and group effect."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pymc_quantile.arviz.named_draws import NamedDraws
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.stack import draws_of
from pymc_quantile.extensions.groups.exports import group_variables
from pymc_quantile.extensions.smooths.exports import smooth_variables
from pymc_quantile.fit_parts import FitParts
from pymc_quantile.inference.terms import FormulaTerms

BEHIND_BETA = "beta", "theta", "theta_level", "theta_rise", "group_sd"


def by_term(fit: FitParts, kept: Array) -> xr.Dataset:
    """The posterior at the `kept` draws of each chain. Withheld coefficients are NaN."""
    posterior = fit.groups["posterior"]
    chosen = posterior.isel(draw=kept)
    beta = np.where(fit.draws.withheld.either, np.nan, draws_of(chosen, "beta"))
    found = list(_linear(beta, FormulaTerms(fit.layout, fit.design)))
    found += smooth_variables(beta, fit.layout, fit.design.formula)
    if fit.effects:
        found += group_variables(posterior, kept, fit.effects, fit.design.formula)

    others = chosen.drop_vars(
        [*BEHIND_BETA, "effect", "order", "level", "component"], errors="ignore"
    )
    if not any("term" in variable.dims for variable in others.data_vars.values()):
        others = others.drop_vars("term")
    shape, taken = (chosen.sizes["chain"], len(kept)), {*others.variables, *others.dims}
    result = {}
    for name, values, coords in found:
        coords = {allowed(dim): labels for dim, labels in coords.items()}
        taken |= set(coords)
        name = allowed(name)
        while name in taken:
            name += "_"
        taken.add(name)
        values = values.reshape(*shape, *values.shape[1:])
        result[name] = xr.DataArray(values, coords, ["chain", "draw", *coords])
    return xr.Dataset(result | dict(others.data_vars), others.coords, posterior.attrs)


def allowed(name: str) -> str:
    """ArviZ's container reads a slash as a path."""
    return name.replace("/", "\N{DIVISION SIGN}")


def _linear(beta: Array, terms: FormulaTerms) -> Iterator[NamedDraws]:
    """A term whose columns have labels in brackets gets a dim for them."""
    levels = {"tau": terms.layout.tau}
    for name, labels in terms.labelled().items():
        if list(labels) == [""]:
            yield NamedDraws(name, beta[..., labels[""]], levels)
        else:
            dims = levels | {f"{name}_dim": list(labels)}
            yield NamedDraws(name, beta[..., list(labels.values())], dims)
