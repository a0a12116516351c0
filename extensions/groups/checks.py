"""The warnings of a fit with group effects, about its groups and the model that imputed them.

Each function returns a list, which is empty if there is nothing to say. A *factor* is one way to
group the rows. It is `absorbed` if it has fixed effects, and otherwise it has random effects. A
`Membership` holds each row's group under every factor.

The fit treats the effects as missing data, and imputes them from a model with smooth errors. Of the
three grades of warning, a `note` informs, a `doubt` says that intervals may cover too little, and a
`stop` here withholds estimates, which become NaN.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_quantile.adjustments.checks.censoring import unclear_levels
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.warning import QuantileWarning, concerned, doubt, note, stop
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.groups.combining.allowances import factors_hiding_skew
from pymc_quantile.extensions.groups.combining.related import P_VALUE_TO_WARN
from pymc_quantile.extensions.groups.heaps import Heap
from pymc_quantile.extensions.groups.means import GROUP_LEVEL_SHARE
from pymc_quantile.extensions.groups.membership import Members, Membership
from pymc_quantile.extensions.groups.unbounded import unbounded_effects

FEW_GROUPS = 5  # With fewer groups, the variance of random effects rests largely on its prior.
# A factor of two groups looks like an instrument if it explains over this share of a covariate.
INSTRUMENT_R_SQUARED = 1 / 3


def like_an_instrument(rows: Data) -> list[QuantileWarning]:
    """Note a factor of fixed effects that has two groups, and that largely predicts a covariate.

    In R's ivreg a bar introduces instruments, so the user may have meant it as one.
    """
    assert rows.membership is not None
    X = rows.basis.X
    is_covariate = ~rows.basis.constant & rows.smooths.linear
    for factor in rows.membership.factors:
        if factor.absorbed and factor.groups == 2 and is_covariate.any():
            r_squared = np.corrcoef(factor.codes, X[:, is_covariate].T)[0, 1:] ** 2
            if r_squared.max() > INSTRUMENT_R_SQUARED:
                term = np.compress(is_covariate, rows.basis.terms)[r_squared.argmax()]
                return [
                    note(
                        "bar-or-instrument",
                        f"The | in the formula gives fixed effects to {factor.name!r}, which has "
                        f"two values and goes far to decide {str(term)!r}.",
                        "So the fit compares rows within each value. If it was meant as an "
                        "instrument, write [d ~ z] among the terms, and use Score.",
                    )
                ]
    return []


def within_heaps(heaps: Sequence[Heap]) -> list[QuantileWarning]:
    """Withhold the quantile levels in or beside a small heap of equal responses at either end."""
    reaching = [heap for heap in heaps if heap.levels.size]
    if not reaching:
        return []
    levels = np.unique(np.concatenate([heap.levels for heap in reaching]))
    shares = " and ".join(f"{heap.value:g} in {heap.share:.1%}" for heap in reaching)
    return [
        stop(
            "tied-groups",
            f"The response is {shares} of the rows, so group effects cannot estimate level "
            f"{listing(levels)}, in or beside that heap.",
            "If it is a floor or a ceiling, pass it as lower= or upper=. Otherwise choose levels "
            "farther from it; or leave the effects out, and pass the groups as cluster=.",
            levels=levels,
            withholds="estimates",
        )
    ]


def hidden_by_censoring(rows: Equations, beta: Array, is_hidden: Array) -> list[QuantileWarning]:
    """Withhold what censoring hides, given the `rows` less their shifts and draws beta (N, L, p).

    The checks of a fit without groups come first. `is_hidden` (L, p) marks the coefficients that
    would rest almost wholly on imputed responses, which are withheld too.
    """
    usual = unclear_levels(rows, beta, by_loss=False)
    stops = [warning for warning in usual if warning._withholds]
    for warning in stops:
        is_hidden = is_hidden & ~concerned(warning, rows.tau, rows.names)
    return stops + _mostly_imputed(rows, is_hidden) if is_hidden.any() else usual


def _mostly_imputed(rows: Equations, is_hidden: Array) -> list[QuantileWarning]:
    """Withhold the coefficients that `is_hidden` marks, by level and term."""
    # Levels with the same hidden terms share one warning. No terms stands for all of them.
    levels_by_terms: dict[tuple[str, ...], list[float]] = {}
    for tau, hidden_terms in zip(rows.tau, is_hidden, strict=True):
        if hidden_terms.any():
            is_whole_level = hidden_terms[~rows.smooths.penalised].all()
            terms = () if is_whole_level else tuple(dict.fromkeys(rows.names[hidden_terms]))
            levels_by_terms.setdefault(terms, []).append(tau)

    if rows.event is None:
        condition = "have their quantile inside the censoring limits"
        remedy = "Use a level farther from the censored side."
    else:
        condition = "are followed long enough"
        remedy = "Use a lower level."
    warnings = []
    for terms, levels in levels_by_terms.items():
        subject = f" for {listing(terms)}" if terms else ""
        which_rows = "of the rows behind those terms" if terms else "rows"
        warnings.append(
            stop(
                "mostly-imputed",
                f"Level {listing(levels)} would rest on imputed responses{subject}: too few "
                f"{which_rows} {condition}.",
                f"A fit gives NaN for those estimates. {remedy}",
                levels=levels,
                terms=terms,
                withholds="estimates",
            )
        )
    return warnings


def censored_groups(rows: Equations, membership: Membership) -> list[QuantileWarning]:
    """Note the groups that have fixed effects, and whose rows are all censored on one side."""
    by_factor = membership.by_factor(unbounded_effects(rows, membership))
    counts = [
        f"{np.count_nonzero(unbounded):,} of the {factor.groups:,} groups of {factor.name!r}"
        for factor, unbounded in zip(membership.factors, by_factor, strict=True)
        if unbounded.any()
    ]
    if not counts:
        return []
    return [
        note(
            "censored-groups",
            f"Every row is censored in {' and '.join(counts)}, so their own effects are NaN.",
            "So are their quantiles, unless a limit bounds them. The coefficients stand, but the "
            "intercept averages over all groups, and so takes the effects to be about normal.",
        )
    ]


def related_effects(related: Mapping[str, Sequence[str]], p_value: float) -> list[QuantileWarning]:
    """Note that random effects are clearly related to covariates, whose group means were added.

    `related` lists those covariates under each factor's name, and `p_value` is Hausman's.
    """
    if p_value > P_VALUE_TO_WARN:
        return []
    pairs = (f"of {name!r} are related to {listing(terms)}" for name, terms in related.items())
    return [
        note(
            "related-effects",
            f"The effects {', and those '.join(pairs)}, so each such term's group mean was added.",
            "Its slope now compares rows within a group, and a term that is constant in groups "
            "compares groups with equal means. A group's shift includes what its means explain.",
        )
    ]


def error_shape(rows: Equations, biased: Array) -> list[QuantileWarning]:
    """Note that intervals were widened for a clear bias from the model that imputed the effects.

    `biased` marks the coefficients concerned, by quantile level and term.
    """
    if not biased.any():
        return []
    levels = rows.tau[biased.any(axis=1)]
    return [
        note(
            "error-shape",
            "The errors have a shape that the model of the group effects cannot follow, so the "
            f"intervals at level {listing(levels)} were widened by the bias that this may cause.",
            "The log of a skewed response, or terms that let the fit curve, may narrow them.",
            levels=levels,
        )
    ]


def uneven_censoring(rows: Equations, biased: Array) -> list[QuantileWarning]:
    """Note that intervals were widened, since censoring follows a slope that differs by group.

    `biased` marks the coefficients concerned, by quantile level and term.
    """
    terms = np.array(rows.basis.terms)[biased.any(axis=0) & ~rows.basis.constant]
    if not terms.size:
        return []
    return [
        note(
            "uneven-censoring",
            f"The slope of {listing(terms)} differs between groups, and more rows are censored at "
            "one end of it. Its intervals were widened by the bias that this may cause.",
            "A random slope, as in (1 + x | g), or fixed effects for the periods of a panel, may "
            "remove that bias.",
            terms=terms,
        )
    ]


def tiny_groups(membership: Membership) -> list[QuantileWarning]:
    """Note that intervals were widened, since tiny groups with fixed effects can hide a skew."""
    names = [factor.name for factor in factors_hiding_skew(membership)]
    if not names:
        return []
    return [
        note(
            "tiny-groups",
            f"Most groups of {listing(names)} have one or two rows, which cannot show a skew in "
            "the errors, so the intervals were widened to allow for one.",
            "That touches the intercept, and terms that change the spread. If the effects are "
            f"unrelated to the terms, pool them by writing (1 | {names[0]}).",
        )
    ]


def few_groups(rows: Equations, membership: Membership) -> list[QuantileWarning]:
    """Warn of random effects whose groups are too few to show how they vary."""
    few = [
        factor
        for factor in membership.factors
        if not factor.absorbed and factor.groups < FEW_GROUPS
    ]
    if not few:
        return []
    is_concerned = np.any([_rests_on_groups(rows, factor) for factor in few], axis=0)
    counts = " and ".join(f"{factor.name!r} has only {factor.groups} groups" for factor in few)
    return [
        doubt(
            "few-groups",
            f"{counts}, which say little of how their effects vary.",
            "The intervals of the intercept, and of terms that are constant in a group, then rest "
            "on a prior. To describe these groups alone, enter them as an ordinary term, with C().",
            terms=rows.names[is_concerned],
        )
    ]


def _rests_on_groups(rows: Equations, factor: Members) -> Array:
    """A mask of the terms whose standard errors depend on the variance between these groups.

    Those are the intercept, covariates that hardly vary within groups, and any with random slopes.
    """
    centred = rows.basis.X - rows.basis.X.mean(axis=0)
    sizes = factor.totals().clip(1)
    between = np.array([factor.totals(column) ** 2 @ (1 / sizes) for column in centred.T])
    is_group_level = between >= GROUP_LEVEL_SHARE * np.sum(centred**2, axis=0)
    return is_group_level | rows.basis.constant | np.isin(rows.basis.terms, factor.terms)
