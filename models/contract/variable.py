"""How a likelihood's coefficients appear in a PyMC model, and among its draws."""

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array

Named = dict[str, tuple[tuple[str, ...], Array]]  # By name: the dims after the draw, and the draws.


class Part(NamedTuple):
    """Some of the coefficients, as a variable of their own."""

    name: str
    dims: tuple[str, ...]
    positions: Array | int  # In the flattened coefficients.


class Variable(NamedTuple):
    """Has dims (dim, term). With `parts`, only those are free, and the rest of it is zero."""

    name: str
    dim: str
    labels: Array
    parts: tuple[Part, ...] = ()
    takes_prior: bool = False  # Whether a template's prior is on it, in place of beta.

    def named(self, draws: Array) -> Named:
        """Draws (N, K, p) under this variable's name, and under those of its parts."""
        flat = draws.reshape(len(draws), -1)
        parts = {part.name: (part.dims, flat[:, part.positions]) for part in self.parts}
        return {self.name: ((self.dim, "term"), draws), **parts}

    def free(self, terms: int) -> Array:
        """The positions of the flattened coefficients that are not fixed at zero."""
        if not self.parts:
            return np.arange(len(self.labels) * terms)
        return np.sort(np.hstack([part.positions for part in self.parts]))
