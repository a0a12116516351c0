"""`collinear="drop"`: terms that follow from the ones before them, or from absorbed effects."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import extended_span, gram_root
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.formula.term_kinds import GroupKind

ALIASED = 1e-10  # The share of a column's length that rounding error can leave beyond the others.
BROKEN = 1e-6  # A new row's departure from an alias, as a share of the parts that make it up.


class Aliases(NamedTuple):
    """The dropped terms. `X @ forms` was zero in the fitted rows, for X with every term."""

    terms: tuple[str, ...]
    forms: Array  # (p, dropped); zero for a term that absorbed effects explain
    sizes: Array  # (p,): of each column, typically

    def broken(self, X: Array) -> dict[str, Array]:
        """The rows (n,) in which each term is not what the others imply, where it ever is not."""
        slack = BROKEN * (np.abs(X) + self.sizes) @ np.abs(self.forms)
        departs = (np.abs(X @ self.forms) > slack).T
        return {term: rows for term, rows in zip(self.terms, departs, strict=True) if rows.any()}

    def needed(self, terms: Sequence[str], combinations: Array) -> list[str]:
        """The dropped terms that some linear combinations (k, p) of all `terms` rest on."""
        absorbed = np.equal.outer(terms, self.terms) & ~self.forms.any(axis=0)
        forms, weights = self.forms + absorbed, np.abs(combinations)
        typical = (weights / self.sizes.clip(1e-300))[:, self.sizes > 0].max(axis=1, keepdims=True)
        slack = BROKEN * (weights + typical * self.sizes) @ np.abs(forms)
        return np.compress((np.abs(combinations @ forms) > slack).any(axis=0), self.terms).tolist()


def faint_terms(rows: Data, aliases: Aliases | None) -> list[str]:
    """The dropped terms that vary in a way of their own, but too little beside their size."""
    X, terms = rows.basis.X, rows.basis.terms
    if aliases is None or not rows.basis.constant.any():
        return []
    dropped, centred = np.isin(terms, aliases.terms), X - X[0]
    lengths = np.linalg.norm(centred, axis=0).clip(1e-300)
    kept, own = (centred / lengths)[:, ~dropped], centred[:, dropped]
    left = np.linalg.norm(own - kept @ np.linalg.lstsq(kept, own)[0], axis=0)
    rounding = np.finfo(float).eps * np.sqrt(len(X)) * aliases.sizes @ np.abs(aliases.forms)
    faint = (left > rounding) & (left > BROKEN * lengths[dropped]) & aliases.forms.any(axis=0)
    return np.compress(faint, aliases.terms).tolist()


def without_aliases(rows: Data, groups: GroupKind | None) -> tuple[Data, Aliases | None]:
    """The rows without the terms that earlier terms or group effects explain, and those terms."""
    X, terms = rows.basis.X, rows.basis.terms
    if rows.frequency.sum() <= len(terms):  # Then all later terms would go, for want of rows.
        return rows, None
    triangle = gram_root(X, rows.basis.frequency)
    kept = np.isin(np.arange(len(terms)), extended_span(triangle[:, :0], triangle, ALIASED)[1])
    kept |= ~rows.smooths.linear
    if not kept.any():
        return rows, None
    lengths = np.linalg.norm(triangle, axis=0)
    forms = np.diag(~kept).astype(float)
    implied = np.linalg.lstsq(triangle[:, kept] / lengths[kept], triangle[:, ~kept])[0]
    forms[np.ix_(kept, ~kept)] = -implied / lengths[kept, None]

    if groups and rows.membership:
        kept[kept] = groups.identified_terms(rows.only_terms(kept))
    if kept.all():
        return rows, None
    dropped = tuple(np.compress(~kept, terms).tolist())
    return rows.only_terms(kept), Aliases(dropped, forms[:, ~kept], lengths / np.sqrt(len(X)))
