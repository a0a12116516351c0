"""What `adjust` does in place of the sandwich, where many responses lie exactly on the fit.

The estimate then sticks to the tied values and is not normal, so no covariance gives it valid
intervals. If the priors are weak, resampled classical solutions take the place of the draws, as in
a template. The extension for ties computes them. There are N draws, L levels and p terms.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_quantile.adjustments.sandwich.inputs import SandwichInputs
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.models.contract import seams

# Moving a draw through a model leaves a rounding error. It lies more than this many decimal digits
# below the SD of the sampler's draws.
DIGITS_BELOW_SD = 5


class TiedSolutions(NamedTuple):
    """Resampled classical solutions, with the note that tells the user of them."""

    beta: Array  # (N, L, p)
    warnings: list[QuantileWarning]


def tied_solutions(inputs: SandwichInputs) -> TiedSolutions | None:
    """The draws that replace the posterior's if ties hold its fit, or else None.

    The solutions ignore the model's priors and any parameters that its levels share. So they serve
    only if every coefficient is free, and if the rows outweigh the prior in every direction.
    """
    posterior = inputs.posterior
    is_free = posterior.curve is None and posterior.u.shape[1] == posterior.draws[0].size
    if not is_free or np.linalg.eigvalsh(inputs.prior_share).max() > 0.5:
        return None
    for resample in seams.TIED_SOLUTIONS:
        if result := resample(posterior.equations, len(posterior.draws)):
            return TiedSolutions(*result)
    return None


def without_rounding_error(posterior: xr.Dataset, raw: xr.Dataset) -> xr.Dataset:
    """Round the draws, so that an effect of exactly zero is not left a little to one side of it."""
    tidy = posterior.copy()
    for name, variable in posterior.data_vars.items():
        if variable.dtype.kind == "f" and "draw" in variable.dims:
            sd = raw[name].std(["chain", "draw"])
            per_unit = 10.0 ** (DIGITS_BELOW_SD - np.floor(np.log10(sd.where(sd > 0))))
            rounded = (variable * per_unit).round() / per_unit + 0.0  # That turns -0.0 into 0.0.
            tidy[name] = variable.copy(data=rounded.fillna(variable).astype(variable.dtype))
    return tidy
