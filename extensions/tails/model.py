"""The PyMC model that `Tail.model` shows: a Pareto law for the excesses over a known threshold.

An excess is the amount by which a response passes the threshold. `Tail.fit` does not sample this
model, since it also allows for the threshold's error and for dependent rows. The priors and the
likelihood are otherwise the same.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.levels import side_of
from pymc_quantile.extensions.tails.exceedances import (
    SHAPE_DF,
    SHAPE_MEAN,
    SHAPE_SD,
    Exceedances,
)
from pymc_quantile.extensions.tails.pareto import pareto_potential
from pymc_quantile.extensions.tails.posterior import rarity
from pymc_quantile.fitting.model import BuiltModel
from pymc_quantile.models.contract.flat import FlatFrom
from pymc_quantile.models.contract.record import POTENTIAL
from pymc_quantile.models.priors.penalty import Penalty


def excess_model(
    rows: Equations, level: float, threshold: Array, excesses: Exceedances, prior: Penalty
) -> BuiltModel:
    """A generalised Pareto law for the excesses, with a scale that is linear in the terms.

    The threshold is at the quantile `level`, and `threshold` holds its coefficients in an
    orthonormal basis of the design. The model's `beta` holds the implied coefficients at the levels
    `rows.tau`, and has the user's `prior`.
    """
    basis = rows.basis
    with pm.Model(coords={"tau": rows.tau, "term": list(basis.terms)}, model=None) as model:
        scale = FlatFrom("scale", basis.to_beta @ excesses.prior.mean, dims="term")
        shape = pm.StudentT("shape", SHAPE_DF, mu=SHAPE_MEAN, sigma=SHAPE_SD)
        row_scales = pt.dot(basis.X[excesses.positions], scale)

        # The scale's prior is a wide normal, times 1 / scale^leverage for each excess. Its density
        # is zero unless the scale is positive in every fitted row.
        offset = pt.dot(basis.to_gamma, scale) - excesses.prior.mean
        whitened = pt.dot(np.linalg.inv(excesses.prior.scale), offset)
        log_prior = -(whitened**2).sum() / 2 - pt.dot(excesses.leverage, pt.log(abs(row_scales)))
        is_allowed = (pt.dot(np.unique(basis.X, axis=0), scale) > 0).all()
        pm.Potential("scale_prior", pt.switch(is_allowed, log_prior, -np.inf))

        # A quantile that is r times as rare as the threshold lies (r^shape - 1) / shape scales out.
        growth = pt.expm1(shape * rarity(rows.tau, level)) / shape
        beyond = side_of(level) * pt.outer(growth, scale)
        beta = pm.Deterministic("beta", basis.to_beta @ threshold + beyond, dims=("tau", "term"))
        if not prior.is_flat:
            pm.Potential("prior", prior.tensor(beta.ravel()))
        pareto_potential(POTENTIAL, row_scales, shape, excesses.excess, weights=excesses.weights)
    return BuiltModel.as_it_is(model)
