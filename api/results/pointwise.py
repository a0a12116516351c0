"""Each row's log likelihood at each draw, for the likelihoods that are a product over rows."""

import numpy as np
import xarray as xr

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.data.observed import sides
from pymc_quantile.engine.limits import require_storable
from pymc_quantile.engine.loss import check_loss
from pymc_quantile.engine.stack import Groups, InferenceData, container
from pymc_quantile.models.contract.record import Record
from pymc_quantile.results.distribution import Distribution

CELLS = 1_000_000  # Draws times rows, in one chunk.


def with_log_likelihood(
    groups: Groups, record: Record, law: Distribution | None, draws: int | None
) -> InferenceData:
    """The groups, with `draws` from each chain, and with `log_likelihood` and `observed_data`."""
    equations = record.equations
    _require_product(record, law)
    count = groups["posterior"].sizes["draw"]
    kept = np.unique(np.linspace(0, count - 1, min(draws or count, count)).astype(int))
    groups = {k: group.isel(draw=kept, missing_dims="ignore") for k, group in groups.items()}
    raw = groups.get("posterior_unadjusted", groups["posterior"])
    tempered = equations.smooths.temperature is not None  # And so too wide.
    coefficients = np.concatenate((groups["posterior"] if tempered else raw)[record.beta].values)
    require_storable(len(coefficients), len(equations.y), "rows")

    if law is not None:
        values = law.log_likelihood(coefficients, equations.basis.X, equations.y, sides(equations))
    else:
        if isinstance(record.sigma, str):
            sigma = raw[record.sigma].values.reshape(len(coefficients), -1)
        else:
            sigma = np.asarray(record.sigma).reshape(1, -1)
        if equations.smooths:  # By the rule of a fit without them, so that the two compare.
            sigma = np.full((1, 1), equations.solutions.default_sigma)
        values = _asymmetric_laplace(record, coefficients, sigma)
    rows = {"row": np.arange(len(equations.y))}
    coords = {dim: raw[dim].values for dim in ("chain", "draw")} | rows
    pointwise = xr.DataArray(values.reshape(*map(len, coords.values())), coords)
    groups["log_likelihood"] = xr.Dataset({"y": pointwise})
    groups["observed_data"] = xr.Dataset({"y": xr.DataArray(equations.y, rows)})
    return container(groups)


def _require_product(record: Record, law: Distribution | None) -> None:
    reason = None
    if law is None and not record.likelihood.needs_sandwich:
        reason = f"The {record.kind} likelihood is not a product over rows"
    elif record.equations.score_jump is not None:
        reason = "With event=, the rows are weighted by a model of them all"
    elif record.sampled_offset:
        reason = "A fit with group effects pools many imputations"
    elif record.equations.dependence or record.equations.basis.frequency is not None:
        reason = "With cluster=, time= or frequency=, a row is not one independent observation"
    elif record.equations.smooths and record.equations.survey:
        reason = "A fit with smooths merges its sampling weights with others"
    if reason:
        raise ValueError(f"{reason}, so it has no pointwise log likelihood. Use pmq.compare.")


def _asymmetric_laplace(record: Record, coefficients: Array, sigma: Array) -> Array:
    """w (log(tau (1 - tau) / sigma) - rho / sigma), summed over levels. Shape (N, n).

    `sigma` is (1 or N, 1 or L). The joint ALD has one -log(sigma) for a row, whatever its levels.
    """
    equations = record.equations
    beta = coefficients if record.curve is None else record.curve @ coefficients
    height = np.log(equations.tau * (1 - equations.tau) / sigma)
    if record.kind == "joint":
        height /= len(equations.tau)
    sigma, result = np.broadcast_to(sigma, height.shape), np.zeros((len(beta), len(equations.y)))
    for some in row_blocks(len(equations.y), 1 + CELLS // len(beta)):
        rows = equations.take(some)
        for j, tau in enumerate(equations.tau):
            loss = check_loss(rows.y - (beta[:, j] @ rows.basis.X.T).clip(*rows.limits), tau)
            weights, loss = rows.weights_at(j), loss / sigma[:, [j]]
            if equations.smooths:  # A weight is then one over the row's own scale.
                result[:, some] += height[:, [j]] + np.log(weights) - weights * loss
            else:
                result[:, some] += weights * (height[:, [j]] - loss)
    return result
