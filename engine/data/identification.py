"""Whether the rows can tell group effects from the terms, from one another, and from noise."""

from collections import Counter

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.groups.membership import Members, Membership, lies_within
from pymc_quantile.engine.groups.normal_equations import explained
from pymc_quantile.engine.wording import listing

ABSORBED = 1e-10  # The share of a term's variance that is left within groups by rounding error.


def identified(rows: Data) -> Membership:
    """Their groups, or an error that names what cannot be estimated."""
    membership = rows.membership
    assert membership is not None
    named = Counter((term, factor.name) for factor in membership.factors for term in factor.terms)
    for term, name in (effect for effect, count in named.items() if count > 1):
        raise ValueError(
            f"The formula gives each group of {name!r} two effects on {term}. A slope alone is "
            f"written (0 + x | {name})."
        )
    absorbed = membership.only([factor.absorbed for factor in membership.factors])
    for factor in membership.factors:
        _require_groups(factor, absorbed)
    membership.whitened()  # Raises if the terms of a factor are collinear.
    if absorbed.factors:
        _require_variation(rows, absorbed)
    return membership


def within_groups(rows: Data) -> Array:
    """The orthonormal design (n, p), less what the absorbed effects explain of it."""
    assert rows.membership is not None
    absorbed = rows.membership.only([factor.absorbed for factor in rows.membership.factors])
    Z, free = rows.basis.Z, [np.zeros((1, 1))] * len(absorbed.factors)
    return Z.T - absorbed.W @ explained(absorbed, Z, np.ones(len(rows.y)), free)


def _require_groups(factor: Members, absorbed: Membership) -> None:
    count, terms = np.count_nonzero(factor.totals()), len(factor.terms)
    if count == 1:
        raise ValueError(f"{factor.name!r} has a single group. Remove it from the formula.")
    if count == len(factor.codes) or (terms > 1 and count * terms >= len(factor.codes)):
        raise ValueError(
            f"{factor.name!r} has {count * terms:,} effects for {len(factor.codes):,} rows, so "
            "they cannot be told from noise. Use coarser groups or fewer effects."
        )
    if factor.absorbed:
        return
    if count <= 2 * terms:
        raise ValueError(
            f"{factor.name!r} has {count} groups, too few to show how their effects vary: that "
            f"takes {2 * terms + 1} or more. Enter it as an ordinary term, with C()."
        )
    for finer in absorbed.factors:
        if factor.has_spread and lies_within(finer.codes, factor.codes):
            raise ValueError(
                f"The fixed effects of {finer.name!r} absorb (1 | {factor.name}). Remove one."
            )


def _require_variation(rows: Data, absorbed: Membership) -> None:
    """Raise unless each term but the intercept varies within groups, in a way of its own."""
    basis, names = rows.basis, listing(factor.name for factor in absorbed.factors)
    if not basis.constant.any():
        raise ValueError(
            "Absorbed effects average zero, so the formula needs its intercept. Remove 0 + or - 1."
        )
    within = within_groups(rows)
    shares, directions = np.linalg.eigh(within.T @ within)
    lost = directions[:, shares < ABSORBED]
    if lost.shape[1] > 1:
        along = np.isin(basis.terms, basis.terms_along(lost)) & ~basis.constant
        terms = dict.fromkeys(rows.names[along])
        raise ValueError(
            f"The fixed effects of {names} absorb {listing(terms)}, which "
            + ("has" if len(terms) == 1 else "alone or together have")
            + ' no variation left within groups. Remove such terms, pass collinear="drop", '
            f"or pool the effects by writing (1 | {absorbed.factors[0].name})."
        )
    groups = sum(np.count_nonzero(factor.totals()) - 1 for factor in absorbed.factors)
    if len(within) <= groups + len(basis.terms) + 1:
        raise ValueError(
            f"The terms and the fixed effects of {names} use up all {len(within):,} rows. Use "
            "fewer."
        )
