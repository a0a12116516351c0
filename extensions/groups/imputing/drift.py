"""Hold the imputing model still in parts of the design whose rows are all censored, or nearly all.

The data bound the fit there on one side only. Under a flat prior it would *drift* away, and its
imputed rows would then disturb every other estimate. So the model loses those directions:

- A term with no uncensored row, such as a category without events, is held far beyond the recorded
  values. Its rows then say nothing about the other terms, and the fit withholds its own estimate.
- A stretch of a spline that lies beyond a limit continues the rest as smoothly as it can.

Gamma means the p coefficients in an orthonormal basis Z (p, n) of the design, for n rows.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.penalties import Smooths

# A direction of a spline is given up if its share of uncensored rows is below this multiple of the
# whole table's.
MIN_RELATIVE_UNCENSORED_SHARE = 1 / 3
NO_SHARE = 1e-9  # A smaller share of uncensored rows is zero, but for rounding error.
HELD_RANGES_BEYOND = 2  # A term is held this many times the range of the responses beyond them.


def without_drift(rows: Equations, directions: Array, centre: Array) -> tuple[Equations, Array]:
    """The rows with a design that cannot drift, and the gamma (p,) to which its fit is added.

    That gamma is `centre`, changed only along the directions that were lost. `directions` (n,) is 1
    where a response lies above its recorded value, -1 where it lies below, and otherwise 0.
    """
    basis = rows.basis
    is_uncensored = 1.0 * (directions == 0)
    shares, axes = np.linalg.eigh(basis.gram(is_uncensored))
    unbounded = axes[:, shares < NO_SHARE]
    of_splines, smoothest = _hidden_in_splines(basis, rows.smooths, is_uncensored)
    if not (unbounded.size or of_splines.size):
        return rows, centre

    # A spline's hidden stretch may have no uncensored row at all, and must not be counted twice.
    unbounded = unbounded @ _null_space(smoothest @ unbounded)
    constant = basis.Z.sum(axis=1) / np.sqrt(len(rows.y))
    less_their_means = unbounded.T - np.outer(constant @ unbounded, constant)
    free_axes = _null_space(np.vstack([less_their_means, smoothest]))
    names = tuple(f"axis {k}" for k in range(free_axes.shape[1]))
    held_rows = replace(rows, basis=Basis(basis.Z.T @ free_axes, names))

    centre = centre - of_splines @ np.linalg.lstsq(smoothest @ of_splines, smoothest @ centre)[0]
    far_beyond = basis.Z @ (directions * HELD_RANGES_BEYOND * np.ptp(rows.y))
    return held_rows, centre + unbounded @ (unbounded.T @ far_beyond)


def _hidden_in_splines(basis: Basis, smooths: Smooths, is_uncensored: Array) -> tuple[Array, Array]:
    """The directions (p, k) of gamma along which the splines have hardly any uncensored row.

    Also returns k linear forms (k, p), which are zero where the penalty is least along all of them.
    """
    if not smooths:
        return np.empty((len(basis.terms), 0)), np.empty((0, len(basis.terms)))
    in_splines = ~smooths.linear | basis.constant
    splines = basis.only(in_splines)
    shares, axes = np.linalg.eigh(splines.gram(is_uncensored))
    is_hidden = shares < MIN_RELATIVE_UNCENSORED_SHARE * is_uncensored.mean()
    hidden = basis.to_gamma[:, in_splines] @ splines.to_beta @ axes[:, is_hidden]
    to_penalised = basis.to_beta[smooths.penalised]
    return hidden, np.linalg.qr(to_penalised.T @ to_penalised @ hidden)[0].T


def _null_space(forms: Array) -> Array:
    """An orthonormal basis (p, m) of the vectors at which the linear forms (k, p) are all zero."""
    squares, axes = np.linalg.eigh(forms.T @ forms)
    return axes[:, squares < NO_SHARE]
