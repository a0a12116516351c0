"""The part of a saved fit that holds its group effects.

The field names of `Effects` and `GroupSpreads` become keys here, so they belong to the file format.
The first holds the effects' draws, and the second those of the groups' spreads, which multiply
their errors. A grouping, or factor, is one way to group the rows, such as by school.
"""

from typing import Any

from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.extensions.groups.effects import Effects
from pymc_quantile.extensions.groups.membership import Membership
from pymc_quantile.extensions.groups.spreads import GroupSpreads


def saved_effects(effects: Effects) -> dict[str, Any]:
    """A fit's group effects as plain values and arrays."""
    fitted = [[factor.codes, factor.values] for factor in effects.fitted.factors]
    return effects._asdict() | {"fitted": fitted, "spreads": effects.spreads._asdict()}


def restored_effects(saved: dict[str, Any], formula: Formula) -> Effects:
    """The group effects that `saved_effects` described, for the groupings of this formula."""
    factors = [
        grouping.members(codes, values)
        for grouping, (codes, values) in zip(formula.groupings, saved["fitted"], strict=True)
    ]
    membership = Membership(tuple(factors))
    if saved["spreads"]:
        spreads = GroupSpreads(**saved["spreads"])
    else:  # Groups had no spreads before format 6.
        spreads = GroupSpreads.equal(saved["beta"], membership)
    return Effects(
        saved["draws"], saved["beta"], saved["roots"], membership, spreads, saved["unbounded"]
    )
