"""`sample_predictive`, which draws new responses from the quantiles of a user's own model.

PyMC cannot draw from a potential. But several quantile levels together outline each row's
distribution, and the responses are drawn from that.
"""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable

from pymc_quantile.arviz.finding import (
    RowLabels,
    model_to_use,
    potentials_of,
    required_group,
    with_variables,
)
from pymc_quantile.engine.arrays import flag
from pymc_quantile.engine.limits import require_storable
from pymc_quantile.engine.stack import InferenceData, InferenceGroups, container, groups_of
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.contract.dims import dim_length
from pymc_quantile.prediction.lines import MIN_LEVELS, require_wide_levels
from pymc_quantile.samplers.steps.sample_model import labelled


def sample_predictive(
    idata: InferenceData,
    model: pm.Model | None = None,
    *,
    group: str = "posterior",
    predictions: bool = False,
    random_seed: Any = None,
) -> InferenceData:
    """A copy of `idata` with new responses, for predictive checks and for prediction.

    At each draw, a row's quantiles are sorted and joined by straight lines against the normal score
    Phi^-1(tau), as in `Fit.simulate`. That takes a potential of three or more levels, or else
    `lid_potential`, which models the whole distribution itself.

    Parameters
    ----------
    idata : InferenceData
        Preferably the result of `pmq.adjust`, which corrects the spread of the draws. Draws times
        rows may be up to 300 million.
    model : pm.Model, optional
        By default, the model of the enclosing `with` block. The rows are those that it now holds,
        so `pm.set_data` gives new ones.
    group : "posterior" or "prior"
        The draws to use. `pm.sample_prior_predictive` gives the prior's.
    predictions : bool
        True marks the rows as new ones, as in `pm.sample_posterior_predictive`.
    random_seed : int or Generator, optional

    Returns
    -------
    InferenceData
        `posterior_predictive` or `prior_predictive` has the responses, under the potential's name.
        `observed_data` has the real ones, unless the rows are new and their number differs.
        With `predictions=True`, the responses go to `predictions` and the model's present data to
        `predictions_constant_data`. The groups of the fitted rows then stay as they are.

    Examples
    --------
    >>> data = pmq.datasets.engel()
    >>> with pm.Model() as model:
    ...     mu = pm.Beta("share", 1, 1, shape=(3, 1)) * data["income"].to_numpy()
    ...     fit = pmq.quantile_potential("fit", mu, data["foodexp"], [0.1, 0.5, 0.9])
    ...     valid = pmq.adjust(pmq.sample_ada_is(1000, random_seed=1))
    ...     checked = pmq.sample_predictive(valid, random_seed=1)
    >>> checked.posterior_predictive["fit"].shape
    (4, 1000, 235)
    """
    if not isinstance(group, str) or group not in ("posterior", "prior"):
        raise ValueError(f'group must be "posterior" or "prior", not {group!r}.')
    if flag(predictions, "predictions") and group == "prior":
        raise ValueError('predictions=True uses the posterior, so leave out group="prior".')
    groups = groups_of(idata)
    model = model_to_use(model)
    rng = np.random.default_rng(random_seed)
    draws = required_group(groups, group)
    potentials = potentials_of(groups, draws, model)
    if not potentials:
        raise ValueError(
            "The model has no potential of this library. For observed variables, use "
            f"pm.sample_{group}_predictive."
        )
    with_distribution = {
        name: potential
        for name, potential in potentials.items()
        if potential.has_law or len(potential.tau) >= MIN_LEVELS
    }
    if not with_distribution:
        raise ValueError(
            f"{listing(potentials)} has too few levels to give a whole distribution. Give one "
            "potential three or more, with a row of the quantile for each; or check these levels "
            "with pmq.plot_calibration."
        )
    row_count = sum(potential.shape[2] for potential in with_distribution.values())
    require_storable(draws.sizes["chain"] * draws.sizes["draw"], row_count, "rows")

    simulated = {}
    observed = {}
    for name, potential in with_distribution.items():
        if not potential.has_law:
            require_wide_levels(potential.tau)
        labels = RowLabels.of(name, potential, model, groups)
        simulated[name] = labels.by_draw_and_row(potential.responses(rng), draws)
        observed[name] = None if potential.y is None else labels.by_row(potential.y)
    if predictions:
        groups = with_variables(groups, "predictions", simulated)
        return container(groups | _present_data(model), idata.attrs)
    groups = with_variables(groups, f"{group}_predictive", simulated)
    return container(with_variables(groups, "observed_data", observed), idata.attrs)


def _present_data(model: pm.Model | None) -> InferenceGroups:
    """The group `predictions_constant_data`, if the model has `pm.Data` that suits its dims.

    A response that was not set for the new rows has the length of the old ones, and is left out.
    """
    if model is None:
        return {}
    values = {}
    for data in model.data_vars:
        if isinstance(data, SharedVariable):
            value = data.get_value()
            sizes = zip(model.named_vars_to_dims.get(data.name, ()), value.shape, strict=False)
            if all(dim is None or dim_length(dim, model) == size for dim, size in sizes):
                values[data.name] = value
    return {"predictions_constant_data": labelled(model, values, sampled=False)} if values else {}
