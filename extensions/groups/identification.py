"""Whether the rows can tell group effects from the covariates, from one another, and from noise.

A *factor* is one way to group the rows, such as by firm. It is `absorbed` if it has fixed effects,
and otherwise it has random effects. A `Membership` holds each row's group under every factor. A
factor's *terms* are the columns on which each group has an effect, such as the intercept and x in
`(1 + x | firm)`.
"""

from collections import Counter

import numpy as np

from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.tables.labels import lies_within
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.groups.means import ABSORBED_SHARE, within_groups
from pymc_quantile.extensions.groups.membership import Members, Membership
from pymc_quantile.extensions.groups.term import Grouping

# Beside group effects, the slope of a lagged response is biased by about one over the number of
# rows in a group. So such a formula needs groups of at least this many rows.
MIN_ROWS_WITH_LAG = 30
# With more than this many groups for each row in a group, that bias exceeds the standard error.
MAX_GROUPS_PER_ROW = 2


def identified(rows: Data) -> Membership:
    """Return each row's groups, or raise an error that says what is not estimable."""
    membership = rows.membership
    assert membership is not None
    effects = Counter((term, factor.name) for factor in membership.factors for term in factor.terms)
    for (term, name), count in effects.items():
        if count > 1:
            raise ValueError(
                f"The formula gives each group of {name!r} two effects on {term}. A slope alone is "
                f"written (0 + x | {name})."
            )
    fixed = membership.with_fixed_effects_only()
    for factor in membership.factors:
        _require_groups(factor, fixed)
    membership.whitened()  # This raises if the terms of a factor are collinear.
    if fixed.factors:
        _require_variation(rows, fixed)
    return membership


def require_long_groups(rows: Data, formula: Formula, table_rows: int) -> None:
    """Raise if a lag of the response stands beside the effects of short groups (Nickell, 1981).

    The groups' mean size is that in the whole table, which has `table_rows` rows. So a fold or a
    bootstrap resample is judged as its table was.
    """
    response = {name for factor in formula.response.factors for name in factor.sources}
    lags = (lag for factor in formula.predictors.factors for lag in factor.lags.values())
    lagged = [lag.text for lag in lags if response & set(lag.sources)]
    if not lagged:
        return
    for grouping in _factors_holding_lags(rows, formula):
        groups = grouping.labels.size
        needed = max(MIN_ROWS_WITH_LAG, groups / MAX_GROUPS_PER_ROW)
        if table_rows < needed * groups:
            raise ValueError(
                f"{listing(lagged)} holds the effects of {grouping.name!r}, and the earlier errors "
                f"that go into estimating them. That biases its slope unless these {groups:,} "
                f"groups have {needed:,.0f} rows each, and they have {table_rows / groups:.3g}. "
                f"Leave out the lag; or leave out the effects, and pass the groups as cluster=."
            )


def _factors_holding_lags(rows: Data, formula: Formula) -> list[Grouping]:
    """The factors in whose groups a row and its lag both lie, as in a firm but not in a year."""
    assert rows.membership is not None
    unit_columns = set(formula.lags().keys)
    named = [grouping for grouping in formula.groupings if unit_columns & set(grouping.columns)]
    if named:
        return named

    # No factor uses the columns that name the lags' panel units. So a factor counts if at least
    # half of the rows follow one from the same group, unless each of its groups lies within a
    # single period.
    period = rows.dependence.period
    order = slice(None) if period is None or unit_columns else np.argsort(period, kind="stable")
    holding = []
    for grouping, factor in zip(formula.groupings, rows.membership.factors, strict=True):
        is_one_period = period is not None and lies_within(factor.codes, period)
        is_in_runs = np.mean(np.diff(factor.codes[order]) == 0) >= 0.5
        if is_in_runs and not is_one_period:
            holding.append(grouping)
    return holding


def _require_groups(factor: Members, fixed: Membership) -> None:
    """Raise if a factor has too few groups or too many, or if the `fixed` effects absorb it."""
    count = np.count_nonzero(factor.totals())
    terms = len(factor.terms)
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
    for finer in fixed.factors:
        if factor.has_spread and lies_within(finer.codes, factor.codes):
            raise ValueError(
                f"The fixed effects of {finer.name!r} absorb (1 | {factor.name}). Remove one."
            )


def _require_variation(rows: Data, fixed: Membership) -> None:
    """Raise unless the covariates are linearly independent within the groups of fixed effects."""
    basis = rows.basis
    names = listing(factor.name for factor in fixed.factors)
    if not basis.constant.any():
        raise ValueError(
            "Fixed effects average zero, so the formula needs its intercept. Remove 0 + or - 1."
        )
    within = within_groups(rows)
    within_shares, directions = np.linalg.eigh(within.T @ within)
    absorbed_directions = directions[:, within_shares < ABSORBED_SHARE]
    if absorbed_directions.shape[1] > 1:  # The intercept is always one such direction.
        is_absorbed = np.isin(basis.terms, basis.terms_along(absorbed_directions)) & ~basis.constant
        terms = dict.fromkeys(rows.names[is_absorbed])
        verb = "has" if len(terms) == 1 else "alone or together have"
        raise ValueError(
            f"The fixed effects of {names} absorb {listing(terms)}, which {verb} "
            'no variation left within groups. Remove such terms, pass collinear="drop", '
            f"or pool the effects by writing (1 | {fixed.factors[0].name})."
        )
    free_effects = sum(np.count_nonzero(factor.totals()) - 1 for factor in fixed.factors)
    if len(within) <= free_effects + len(basis.terms) + 1:
        raise ValueError(
            f"The terms and the fixed effects of {names} use up all {len(within):,} rows. Use "
            "fewer."
        )
