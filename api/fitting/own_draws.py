"""Reading the draws that a user has made of a template's PyMC model, with any sampler.

A template is a model that a user has specified and not yet fitted, such as
`pmq.ALD(formula, data)`. Its `from_draws` calibrates such draws as `fit` does its own. First they
must be shown to be a sampler's draws of that very model, since any others would be given intervals
that mean nothing. "Groups" are the datasets of an ArviZ container, by name.
"""

from collections.abc import Collection

import numpy as np
import pymc as pm
import pytensor
import xarray as xr

from pymc_quantile.adjustments.linear_checks import variational
from pymc_quantile.adjustments.own_models.graphs import SampledModel, nearly_equal
from pymc_quantile.engine.arrays import require_finite
from pymc_quantile.engine.stack import (
    InferenceData,
    InferenceGroups,
    draws_of,
    groups_of,
    sampled_posterior,
)
from pymc_quantile.engine.warning import QuantileWarning, doubt
from pymc_quantile.engine.wording import listing
from pymc_quantile.fitting.model import PRIOR_CHECKSUM
from pymc_quantile.fitting.model_sampling import diagnose, with_importance_weights
from pymc_quantile.fitting.sampling import Sampled
from pymc_quantile.models.contract.record import MARKER, POTENTIAL
from pymc_quantile.samplers.steps.sample_model import data_groups, labelled

MIN_DRAWS = 10  # Each chain must have this many draws, as in `fit`.
CHECKED_DRAWS = 50  # The model is evaluated at about this many draws, to see that they are its own.
MAX_DIVERGENT_SHARE = 0.01  # A few divergences are usual at the kinks of a check loss.
# PyMC's other step methods record one of these. They move the point after NUTS has recorded its
# log density, which then cannot be checked.
STATS_OF_OTHER_STEPS = {"accept", "accepted", "nstep_in", "p_jump"}
REMEDY = "Sample template.model as it now stands, and pass the whole result."


def read_draws(idata: InferenceData, model: pm.Model, own_names: Collection[str]) -> Sampled:
    """Check that some draws are a sampler's of this model, and diagnose them.

    Draws that were adjusted are read as they were sampled. `own_names` are the variables that the
    library's own sampler adds to those of the model.
    """
    groups = groups_of(idata)
    if "posterior" not in groups:
        raise ValueError(f"idata has no posterior group. {REMEDY}")
    posterior = sampled_posterior(groups)
    if "adjustment" in posterior.attrs:
        raise ValueError(
            "These draws are adjusted already, and the sampler's own are gone, so they cannot be "
            "calibrated. Pass the result of the sampler, or keep the group posterior_unadjusted."
        )
    if variational(groups, known_from_model=False):
        raise ValueError(
            "These draws have no sampler statistics, so they seem to come from a variational fit. "
            "Their spread is not the posterior's, and cannot be calibrated. Draw with pm.sample or "
            'pmq.sample_ada_is, or for speed use fit(sampler="laplace").'
        )
    posterior = _variables_of(model, posterior, own_names)
    data = data_groups(model)
    _require_same_data(groups.get("constant_data", xr.Dataset()), data["constant_data"])

    sample_dims = {dim: posterior[dim] for dim in ("chain", "draw")}
    stats = groups.get("sample_stats", xr.Dataset(coords=sample_dims))
    if "draw" in stats.dims:
        stats = stats.sel(sample_dims)
    _require_same_density(model, posterior, stats)
    diagnostics = diagnose(posterior, model)
    if "pareto_k" in stats:
        diagnostics = with_importance_weights(diagnostics, stats["ess"], stats["pareto_k"])
    groups = {"posterior": posterior, "sample_stats": stats.assign_coords(sample_dims)} | data
    return Sampled(groups, diagnostics, _sampler_name(posterior, stats))


def divergences(groups: InferenceGroups) -> list[QuantileWarning]:
    """Warn if many of the paths of a Hamiltonian sampler, such as NUTS, diverged."""
    stats = groups["sample_stats"]
    share = float(stats["diverging"].mean()) if "diverging" in stats else 0
    if share <= MAX_DIVERGENT_SHARE:
        return []
    return [
        doubt(
            "divergences",
            f"{share:.1%} of the sampler's paths diverged, so it may have missed part of the "
            "posterior.",
            "Use fit() with the default sampler, which has no such paths, or raise target_accept.",
        )
    ]


def _variables_of(model: pm.Model, posterior: xr.Dataset, own_names: Collection[str]) -> xr.Dataset:
    """The draws of the model's variables, labelled as in the model. Raises for any others."""
    names = [variable.name for variable in model.free_RVs + model.deterministics]
    if absent := [name for name in names if name not in posterior]:
        raise ValueError(f"The draws lack the model's variables {listing(absent)}. {REMEDY}")
    unconstrained = [value.name for value in model.value_vars]
    if others := set(map(str, posterior.data_vars)) - {*names, *unconstrained, *own_names}:
        raise ValueError(
            f"The draws have the variables {listing(sorted(others))}, which the model lacks, so "
            f"they seem to be of another model. {REMEDY}"
        )
    if not {"chain", "draw"} <= set(posterior.dims) or posterior.sizes["draw"] < MIN_DRAWS:
        raise ValueError(f"The draws need chains of at least {MIN_DRAWS} draws. {REMEDY}")

    arrays = {name: posterior[name].transpose("chain", "draw", ...).values for name in names}
    for name, values in arrays.items():
        require_finite(values, f"The draws of {name}")
        for dim, size in zip(
            model.named_vars_to_dims.get(name, ()), values.shape[2:], strict=False
        ):
            labels = model.coords.get(dim)
            given = posterior[dim].values.tolist() if dim in posterior.coords else labels
            if labels is not None and (size != len(labels) or not np.array_equal(given, labels)):
                raise ValueError(
                    f"The draws have other labels along {dim!r} than the model's, which are "
                    f"{listing(labels)}. {REMEDY}"
                )
    result = labelled(model, arrays).assign_coords(chain=posterior["chain"], draw=posterior["draw"])
    return result.assign_attrs(posterior.attrs)


def _require_same_data(recorded: xr.Dataset, present: xr.Dataset) -> None:
    """Raise if the constants that came with the draws are not those that the model holds."""
    is_complete = PRIOR_CHECKSUM in recorded
    if not is_complete and POTENTIAL + MARKER not in recorded:
        return
    shared = [str(name) for name in present.data_vars if name in recorded]
    differing = [
        name
        for name in shared
        if not nearly_equal(recorded[name].values.ravel(), present[name].values.ravel())
    ]
    about = f"{POTENTIAL}_about"
    is_other_kind = about in recorded.coords and recorded[about].item() != present[about].item()
    has_other_parts = is_complete and set(recorded.data_vars) != set(present.data_vars)
    if is_other_kind or has_other_parts or set(differing) - {PRIOR_CHECKSUM}:
        raise ValueError(f"The draws were made with other rows or other options. {REMEDY}")
    if is_complete and recorded[PRIOR_CHECKSUM].item() != present[PRIOR_CHECKSUM].item():
        raise ValueError(f"The draws were made under another prior. {REMEDY}")


def _require_same_density(model: pm.Model, posterior: xr.Dataset, stats: xr.Dataset) -> None:
    """Raise if the sampler recorded a log density, and it is not the model's."""
    name = "logp" if "logp" in stats else "lp"  # nutpie has the one name, and PyMC the other.
    is_from_model = "inference_library" in posterior.attrs or "source" in stats
    is_of_each_draw = name in stats and stats[name].dims == ("chain", "draw")
    if not (is_from_model and is_of_each_draw) or STATS_OF_OTHER_STEPS & set(stats):
        return
    stride = max(posterior.sizes["chain"] * posterior.sizes["draw"] // CHECKED_DRAWS, 1)
    thinned = {"draw": slice(None, None, stride)}
    sampled = SampledModel(model, posterior.isel(thinned))
    with pytensor.config.change_flags(mode="FAST_COMPILE"), np.errstate(invalid="ignore"):
        is_same = sampled.matches_log_density(draws_of(stats.isel(thinned), name))
    if not is_same:
        raise ValueError(
            "The sampler recorded another log density than this model's, so the draws are of "
            f"another model, or were made before something was added to it. {REMEDY}"
        )


def _sampler_name(posterior: xr.Dataset, stats: xr.Dataset) -> str:
    """The name that the printed fit gives to the user's sampler."""
    if "source" in stats:
        return "ada_is"
    library = posterior.attrs.get("inference_library")
    if library == "pymc":
        return "nuts" if "tree_depth" in stats else "pm.sample"
    return str(library or "the given sampler")
