"""What a fit with group effects has to say of its groups, and of the model that imputed them."""

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.warning import QuantileWarning, doubt, note, stop
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.groups.combining.allowances import in_pairs
from pymc_quantile.extensions.groups.combining.related import PLAIN_CHANCE
from pymc_quantile.extensions.groups.heaps import Heap
from pymc_quantile.extensions.groups.means import GROUP_LEVEL
from pymc_quantile.extensions.groups.membership import Members, Membership

FEW_GROUPS = 5
DECIDED = 1 / 3  # The share of a term's variance.
NOTABLE_WIDENING = 0.3  # A bias's share of a variance. Its interval is then a fifth wider.


def like_an_instrument(rows: Data) -> list[QuantileWarning]:
    """Whether an absorbed column of two values goes far to decide a term."""
    assert rows.membership is not None
    X, varies = rows.basis.X, ~rows.basis.constant & rows.smooths.linear
    for factor in rows.membership.factors:
        if factor.absorbed and factor.groups == 2 and varies.any():
            shares = np.corrcoef(factor.codes, X[:, varies].T)[0, 1:] ** 2
            if shares.max() > DECIDED:
                term = np.compress(varies, rows.basis.terms)[shares.argmax()]
                return [
                    note(
                        "bar-or-instrument",
                        f"The bar absorbs {factor.name!r}, which has two values and goes far to "
                        f"decide {str(term)!r}.",
                        "So the fit compares rows within each value. If it was meant as an "
                        "instrument, write [d ~ z] among the terms, and use Score.",
                    )
                ]
    return []


def within_heaps(heaps: Sequence[Heap]) -> list[QuantileWarning]:
    """For the levels that a small heap at an end of the responses reaches."""
    if not (reaching := [heap for heap in heaps if heap.levels.size]):
        return []
    levels = np.unique(np.concatenate([heap.levels for heap in reaching]))
    shares = " and ".join(f"{heap.value:g} in {heap.share:.1%}" for heap in reaching)
    return [
        stop(
            "tied-groups",
            f"The response is {shares} of the rows, so group effects cannot estimate level "
            f"{listing(levels)}, in or beside that heap.",
            "Choose levels farther from it; or leave the effects out, and pass the groups as "
            "cluster=.",
            levels=levels,
            withholds="estimates",
        )
    ]


def related_effects(related: Mapping[str, Sequence[str]], p_value: float) -> list[QuantileWarning]:
    """For the terms whose group means were added, which are under each factor's name."""
    if p_value > PLAIN_CHANCE:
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
    """For the coefficients (L, p) whose intervals allow for the whole of a plain bias."""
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


def tiny_groups(membership: Membership) -> list[QuantileWarning]:
    """For absorbed groups that are too small to show a skew."""
    if not (names := [factor.name for factor in in_pairs(membership)]):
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
    """For pooled factors whose groups are too few to show how they vary."""
    few = [f for f in membership.factors if not f.absorbed and f.groups < FEW_GROUPS]
    if not few:
        return []
    concerned = np.any([_rests_on_groups(rows, factor) for factor in few], axis=0)
    counts = " and ".join(f"{factor.name!r} has only {factor.groups} groups" for factor in few)
    return [
        doubt(
            "few-groups",
            f"{counts}, which say little of how their effects vary.",
            "The intervals of the intercept, and of terms that are constant in a group, then rest "
            "on a prior. To describe these groups alone, enter them as an ordinary term, with C().",
            terms=rows.names[concerned],
        )
    ]


def _rests_on_groups(rows: Equations, factor: Members) -> Array:
    """Which terms hardly vary within the factor's groups, or have effects in them. Shape (p,)."""
    centred = rows.basis.X - rows.basis.X.mean(axis=0)
    sizes = factor.totals().clip(1)
    between = np.array([factor.totals(column) ** 2 @ (1 / sizes) for column in centred.T])
    is_group_level = between >= GROUP_LEVEL * np.sum(centred**2, axis=0)
    return is_group_level | rows.basis.constant | np.isin(rows.basis.terms, factor.terms)
