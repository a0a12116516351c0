"""Whether the rows can tell group effects from the terms, from one another, and from noise."""

from collections import Counter

import numpy as np

from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.tables.labels import lies_within
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.groups.means import ABSORBED, within_groups
from pymc_quantile.extensions.groups.membership import Members, Membership
from pymc_quantile.extensions.groups.term import Grouping

LONG_PANEL = 30  # Rows in a group. A lag's slope is biased by about one over their number.
GROUPS_PER_ROW = 2  # With more groups for each of a group's rows, that bias exceeds its error.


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


def require_long_groups(rows: Data, formula: Formula, table_rows: int) -> None:
    """Raise if a lag of the response stands beside the effects of short groups (Nickell, 1981).

    Sizes are those in the whole table, so that a fold or a resample is judged as the table was.
    """
    response = {name for factor in formula.response.factors for name in factor.sources}
    lags = (lag for factor in formula.predictors.factors for lag in factor.lags.values())
    if not (lagged := [lag.text for lag in lags if response & set(lag.sources)]):
        return
    for grouping in _holding_lags(rows, formula):
        groups = grouping.labels.size
        needed = max(LONG_PANEL, groups / GROUPS_PER_ROW)
        if table_rows < needed * groups:
            raise ValueError(
                f"{listing(lagged)} holds the effects of {grouping.name!r}, and the earlier errors "
                f"that go into estimating them. That biases its slope unless these {groups:,} "
                f"groups have {needed:,.0f} rows each, and they have {table_rows / groups:.3g}. "
                f"Leave out the lag; or leave out the effects, and pass the groups as cluster=."
            )


def _holding_lags(rows: Data, formula: Formula) -> list[Grouping]:
    """The factors in whose groups a row and its lag both lie, as in a firm but not in a year."""
    assert rows.membership is not None
    units = set(formula.lags().keys)
    if named := [grouping for grouping in formula.groupings if units & set(grouping.columns)]:
        return named
    found, period = [], rows.dependence.period
    order = slice(None) if period is None or units else np.argsort(period, kind="stable")
    for grouping, factor in zip(formula.groupings, rows.membership.factors, strict=True):
        is_one_period = period is not None and lies_within(factor.codes, period)
        is_in_runs = np.mean(np.diff(factor.codes[order]) == 0) >= 0.5
        if is_in_runs and not is_one_period:
            found.append(grouping)
    return found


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
