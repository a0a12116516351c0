"""What a fit says of its groups: their table, their line in its header, and the mixed model."""

from collections.abc import Iterable, Sequence
from itertools import islice

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import standardised
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.extensions.groups.algebra.normal_equations import least_squares
from pymc_quantile.extensions.groups.effects import Effects
from pymc_quantile.extensions.groups.membership import Membership
from pymc_quantile.extensions.groups.term import Grouping
from pymc_quantile.fit_parts import FitParts
from pymc_quantile.inference.summary import symmetric_interval
from pymc_quantile.reporting.report import to_precision

ROUNDS = 6  # Of the mixed model's error variance, which settles in two or three.


def effects_table(fit: FitParts, prob: float, kind: str) -> pd.DataFrame:
    """Each group's shifts or its spread, with intervals, as `Fit.effects` gives them."""
    effects = fit.effects
    if effects is None:
        raise ValueError('This fit has no group effects. Add some, as in "y ~ x + (1 | g)".')
    if not isinstance(kind, str) or kind not in ("shift", "spread"):
        raise ValueError(f'kind must be "shift" or "spread", not {kind!r}.')
    index = _effects_index(fit.design.formula.groupings)
    critical = fit.layout.critical(prob)
    if kind == "shift":
        estimate = effects.draws.mean(axis=0)
        se = effects.draws.std(axis=0, ddof=1)
        return pd.DataFrame(symmetric_interval(estimate, se, critical), index)
    index = index[index.isin(["Intercept"], level="term")].remove_unused_levels()
    return pd.DataFrame(effects.spreads.columns(effects.fitted, critical), index)


def _effects_index(groupings: Sequence[Grouping]) -> pd.MultiIndex:
    """The index of all effects. Its codes rise, so that a lookup is quick and does not warn."""
    labels = [(g.name, name, term) for g in groupings for name in g.names for term in g.terms]
    levels = [pd.factorize(pd.Series(part, dtype=object)) for part in zip(*labels, strict=True)]
    codes, distinct = zip(*levels, strict=True)
    tidy = [values.infer_objects() for values in distinct]
    return pd.MultiIndex(tidy, codes, names=["factor", "group", "term"])


def describe_groups(
    membership: Membership, sds: Iterable[float] = (), variations: Iterable[float] = ()
) -> dict[str, str]:
    """A line for each factor, with the SDs of its effects and spreads if those are known."""
    lines, left, varied = [], iter(sds), iter(variations)
    for factor in membership.factors:
        parts = [f"{factor.name}: {factor.groups:,} {'absorbed' if factor.absorbed else 'pooled'}"]
        for term, sd in zip(factor.terms, left, strict=False):
            subject = "SD" if factor.terms == ("Intercept",) else f"SD of {term}"
            parts.append(f"{subject} {to_precision(sd, sd) if sd else 0}")
        parts += [f"spreads vary by {v:.0%}" for v in islice(varied, int(factor.has_spread))]
        lines.append(", ".join(parts))
    return {"Groups": "\n".join(lines)}


def mixed_model_shifts(rows: Equations, weights: Array, effects: Effects) -> Array:
    """Each row's effect in the linear mixed model, whose absorbed effects are free. Shape (n,).

    Random effects have the fit's covariance. Given that, the errors' variance is REML's.
    """
    membership, to_units = effects.fitted.whitened()
    priors = []
    for factor, to, root in zip(membership.factors, to_units, effects.roots, strict=True):
        white = np.linalg.pinv(root) @ to
        priors.append(white.T @ white * (not factor.absorbed))
    Z = standardised(rows.basis.Z)[1:] if membership.absorbs else rows.basis.Z
    means = effects.spreads.means  # Those of random groups are terms, and part of the shifts.
    is_random = np.zeros(means.shape[1], bool)
    for factor, own in zip(membership.factors, membership.by_factor(means), strict=True):
        is_random |= own.any(axis=(0, 1)) & (not factor.absorbed)
    terms, Z = len(Z), np.vstack([Z, (effects.fitted.W @ means[:, is_random]).T])
    y = rows.y - np.average(rows.y, weights=weights) * rows.basis.constant.any()
    variance = np.average(y**2, weights=weights)
    for _ in range(ROUNDS if any(map(np.any, priors)) else 1):
        b, _, u = least_squares(membership, Z, y[None], weights / variance, priors)
        errors = y - b[:, 0] @ Z - membership.W @ u[:, 0]
        free = sum(factor.groups for factor in membership.factors if factor.absorbed)
        variance = weights * errors @ y / max(weights.sum() - len(Z) - free, 1)
    membership.centre(u, weights)
    return membership.W @ u[:, 0] + b[terms:, 0] @ Z[terms:]
