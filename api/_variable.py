"""The coefficients that a template samples, and how beta follows from them."""

from typing import NamedTuple

import numpy as np

from pymc_quantile._sampling import Extras
from pymc_quantile.models.arrays import Array
from pymc_quantile.models.likelihood import Likelihood


class Variable(NamedTuple):
    """Has dims (dim, term). It is beta itself, or the coefficients of a curve over the levels."""

    name: str
    dim: str
    labels: Array
    curve: Array | None = None  # (L, K): takes it to beta, unless it is beta.

    def to_beta(self, terms: int) -> Array:
        """Takes the flattened coefficients of a curve to the flattened beta."""
        assert self.curve is not None
        return np.kron(self.curve, np.eye(terms))

    def diagnosed(self, likelihood: Likelihood) -> Array | None:
        """What diagnostics look at for a curve: beta, and then the free coefficients behind it."""
        if self.curve is None:
            return None
        to_beta = self.to_beta(likelihood.shape[1])
        return np.vstack([to_beta, np.eye(to_beta.shape[1])[likelihood.free]])

    def with_beta(self, draws: Array) -> Extras:
        """Draws (m, K, p) of this variable, beside the draws of beta that they give."""
        own: Extras = {self.name: ((self.dim, "term"), draws)}
        return own if self.curve is None else {"beta": (("tau", "term"), self.curve @ draws), **own}
