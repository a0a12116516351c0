"""A fit's posterior as Bambi lays one out, with a variable for each term, smooth and group effect.

A fit itself keeps all of its coefficients in one variable, beta, with shape (N, L, p) for N draws,
L quantile levels and p columns of the design.
"""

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
from pymc_quantile.models.priors.model import REPEATS_BETA

# These are left out of the result, since the variables for each term take their place.
REPLACED_VARIABLES = "beta", "theta", "theta_level", "theta_rise", "group_sd"
REPLACED_LABELS = "effect", "order", "level", "component"


def by_term(fit: FitParts, positions: Array) -> xr.Dataset:
    """The posterior with a variable for each term, at these `positions` in each chain.

    A coefficient is NaN if one of the fit's warnings says that the data cannot settle its estimate
    or its interval.
    """
    posterior = fit.groups["posterior"]
    thinned = posterior.isel(draw=positions)
    beta = np.where(fit.draws.withheld.either, np.nan, draws_of(thinned, "beta"))
    variables = list(_linear_variables(beta, FormulaTerms(fit.layout, fit.design)))
    variables += smooth_variables(beta, fit.layout, fit.design.formula)
    if fit.effects:
        variables += group_variables(posterior, positions, fit.effects, fit.design.formula)

    # Any other variables, such as a sampled sigma, stay as they are.
    repeats = [name for name, variable in thinned.items() if REPEATS_BETA in variable.attrs]
    others = thinned.drop_vars([*REPLACED_VARIABLES, *REPLACED_LABELS, *repeats], errors="ignore")
    others = others.drop_vars([f"{name}_dim" for name in repeats], errors="ignore")
    if not any("term" in variable.dims for variable in others.data_vars.values()):
        others = others.drop_vars("term")

    dims = {without_slashes(dim) for variable in variables for dim in variable.coords}
    names_in_use = {*others.variables, *others.dims, *dims}
    arrays = {}
    for name, values, coords in variables:
        coords = {without_slashes(dim): labels for dim, labels in coords.items()}
        name = without_slashes(name)
        while name in names_in_use:  # A term may be called "tau" or "sigma", for example.
            name += "_"
        names_in_use.add(name)
        by_chain = values.reshape(thinned.sizes["chain"], len(positions), *values.shape[1:])
        arrays[name] = xr.DataArray(by_chain, coords, ["chain", "draw", *coords])
    return xr.Dataset(arrays | dict(others.data_vars), others.coords, posterior.attrs)


def without_slashes(name: str) -> str:
    """The name with a division sign for each slash, which ArviZ would read as part of a path."""
    return name.replace("/", "\N{DIVISION SIGN}")


def _linear_variables(beta: Array, terms: FormulaTerms) -> Iterator[NamedDraws]:
    """Yield the draws of each linear term.

    A term whose columns have labels in brackets, as a category's do, gets a dimension for them.
    """
    levels = {"tau": terms.layout.tau}
    for name, column_by_label in terms.labelled().items():
        if list(column_by_label) == [""]:
            yield NamedDraws(name, beta[..., column_by_label[""]], levels)
        else:
            coords = levels | {f"{name}_dim": list(column_by_label)}
            yield NamedDraws(name, beta[..., list(column_by_label.values())], coords)
