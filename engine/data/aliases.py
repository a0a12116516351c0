"""Implements `collinear="drop"`, which removes the terms that cannot be estimated.

A term is aliased if it is a linear combination of the terms before it, or if fixed effects absorb
it, as they do a covariate that is constant within each group. The fit drops such a term, but
remembers the linear relation. It can then tell when a new row breaks that relation, or when a
contrast depends on a dropped term.

In shapes, n counts rows, and p counts terms before any are dropped.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import extended_span, gram_root
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.formula.term_kinds import GroupKind

# A column is aliased if no more than this share of its length lies outside the span of the earlier
# columns. Rounding error alone can leave that much.
ALIAS_TOLERANCE = 1e-10
# A linear relation is broken if it misses zero by this share of the size of its summands.
RELATION_TOLERANCE = 1e-6


class Aliases(NamedTuple):
    """The terms that were dropped, and the linear relations that made them redundant.

    In the fitted rows `X @ forms` was zero, where X is the design with every term.
    """

    terms: tuple[str, ...]
    forms: Array  # (p, dropped terms). A column is zero if fixed effects absorb its term.
    sizes: Array  # (p,): the root mean square of each column of X

    def broken(self, X: Array) -> dict[str, Array]:
        """For each dropped term, a mask (n,) of the new rows in which its relation fails.

        A term whose relation holds in every row is left out.
        """
        tolerance = RELATION_TOLERANCE * (np.abs(X) + self.sizes) @ np.abs(self.forms)
        fails = (np.abs(X @ self.forms) > tolerance).T
        return {term: rows for term, rows in zip(self.terms, fails, strict=True) if rows.any()}

    def needed(self, terms: Sequence[str], combinations: Array) -> list[str]:
        """The dropped terms that keep some linear combinations (k, p) from being estimable.

        A combination of the coefficients of all the `terms` is estimable if it is orthogonal to
        every relation, and gives no weight to a term that fixed effects absorb.
        """
        absorbed = np.equal.outer(terms, self.terms) & ~self.forms.any(axis=0)
        forms = self.forms + absorbed

        # The tolerance follows each combination's largest weight, in units of its column's size.
        weights = np.abs(combinations)
        relative_weights = (weights / self.sizes.clip(1e-300))[:, self.sizes > 0]
        largest = relative_weights.max(axis=1, keepdims=True)
        tolerance = RELATION_TOLERANCE * (weights + largest * self.sizes) @ np.abs(forms)
        is_needed = (np.abs(combinations @ forms) > tolerance).any(axis=0)
        return np.compress(is_needed, self.terms).tolist()


def nearly_constant_terms(rows: Data, aliases: Aliases | None) -> list[str]:
    """The terms that were dropped only because they vary very little around a huge mean.

    Such a term looks collinear with the intercept, but is not aliased once it is centred. The
    `rows` must still have every term.
    """
    X = rows.basis.X
    if aliases is None or not rows.basis.constant.any():
        return []
    is_dropped = np.isin(rows.basis.terms, aliases.terms)
    centred = X - X[0]
    lengths = np.linalg.norm(centred, axis=0).clip(1e-300)
    retained = (centred / lengths)[:, ~is_dropped]
    dropped = centred[:, is_dropped]

    # What the retained terms leave of a dropped one must be more than rounding error.
    coefficients = np.linalg.lstsq(retained, dropped)[0]
    unexplained = np.linalg.norm(dropped - retained @ coefficients, axis=0)
    rounding = np.finfo(float).eps * np.sqrt(len(X)) * aliases.sizes @ np.abs(aliases.forms)
    varies = (unexplained > rounding) & (unexplained > RELATION_TOLERANCE * lengths[is_dropped])
    has_relation = aliases.forms.any(axis=0)
    return np.compress(varies & has_relation, aliases.terms).tolist()


def without_aliases(rows: Data, groups: GroupKind | None) -> tuple[Data, Aliases | None]:
    """Drop the terms that earlier terms or fixed effects explain.

    `groups` is the object that handles a formula's group effects. Returns the rows without those
    terms, and their `Aliases`, which is None if there are none.
    """
    X = rows.basis.X
    terms = rows.basis.terms
    if rows.frequency.sum() <= len(terms):
        return rows, None  # With so few rows, all the later terms would look collinear.

    # The columns of R, with R'R = X'X, have the same linear relations as those of X.
    R = gram_root(X, rows.basis.frequency)
    independent = extended_span(R[:, :0], R, ALIAS_TOLERANCE)[1]
    retained = np.isin(np.arange(len(terms)), independent)
    retained |= ~rows.smooths.linear  # The columns of a smooth are never dropped here.
    if not retained.any():
        return rows, None

    # A dropped term's relation is that term minus its regression on the retained terms.
    lengths = np.linalg.norm(R, axis=0)
    forms = np.diag(~retained).astype(float)
    coefficients = np.linalg.lstsq(R[:, retained] / lengths[retained], R[:, ~retained])[0]
    forms[np.ix_(retained, ~retained)] = -coefficients / lengths[retained, None]

    if groups and rows.membership:
        retained[retained] = groups.identified_terms(rows.only_terms(retained))
    if retained.all():
        return rows, None
    dropped = tuple(np.compress(~retained, terms).tolist())
    aliases = Aliases(dropped, forms[:, ~retained], lengths / np.sqrt(len(X)))
    return rows.only_terms(retained), aliases
