"""One of the library's own priors as a PyMC random variable, from which draws can be simulated.

Such a prior is a `Penalty`: a product of standard normal and Laplace densities of some linear
*forms* of the d coefficients. If there are d independent forms, the coefficients follow from them.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_quantile.engine.arrays import Array
from pymc_quantile.models.priors.penalty import Penalty


def proper_variable(name: str, prior: Penalty, like: Array, dims: tuple[str, ...]) -> Any:
    """Add a variable of the shape of `like` to the current model, with this prior on its entries.

    It adds nothing and returns None if the prior is improper. It does so too if a Laplace factor
    overlaps the other factors, since their product is no distribution that can be simulated.
    """
    normal = prior.normal
    if not prior.cap.size and (np.count_nonzero(normal, axis=1) == 1).all():
        precision = np.sum(normal**2, axis=0).reshape(like.shape)
        if not precision.all():
            return None
        mean = (prior.mean @ normal).reshape(like.shape) / precision
        return pm.Normal(name, mean, precision**-0.5, dims=dims)

    mean = prior.mean
    if len(normal) > like.size:  # A product of many normal factors is one of d factors.
        rotation, normal = np.linalg.qr(normal)
        mean = mean @ rotation
    forms = np.vstack([normal, prior.laplace])
    if len(forms) != like.size or np.isfinite(prior.cap).any() or not forms.any(axis=0).all():
        return None
    if np.linalg.matrix_rank(forms / np.linalg.norm(forms, axis=0)) < like.size:
        return None
    centre = np.append(mean, prior.centre)
    is_normal = np.arange(like.size) < len(normal)

    def simulated(size: Any) -> Any:
        normals = pm.Normal.dist(0, 1, shape=like.size)
        laplaces = pm.Laplace.dist(0, 1, shape=like.size)
        of_forms = centre + pt.where(is_normal, normals, laplaces)
        return pt.dot(np.linalg.inv(forms), of_forms).reshape(like.shape)

    def log_density(value: Any) -> Any:
        """One term for each form, with an equal share of the Jacobian."""
        misfit = pt.dot(forms, value.ravel()) - centre
        of_normal = -(misfit**2 + np.log(2 * np.pi)) / 2
        terms = pt.where(is_normal, of_normal, -abs(misfit) - np.log(2))
        return (terms + np.linalg.slogdet(forms)[1] / like.size).reshape(like.shape)

    variable = pm.CustomDist(name, dist=simulated, logp=log_density, dims=dims, class_name="Prior")
    variable.tag.quantile_penalty = prior  # The library's Gibbs steps read the prior from here.
    return variable
