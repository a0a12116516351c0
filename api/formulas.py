"""The kinds of term that the library's formulas may use, beyond columns and their transforms.

`engine/formula/term_kinds.py` says how to write a new one.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.formula.term_kinds import Vocabulary
from pymc_quantile.extensions.groups.term import GroupTerm
from pymc_quantile.extensions.instruments.term import InstrumentTerm
from pymc_quantile.extensions.series.term import LagTerm
from pymc_quantile.extensions.smooths.term import SplineTerm

VOCABULARY = Vocabulary(
    (
        SplineTerm(),  # s(x)
        LagTerm(),  # lag(y), x.diff()
        GroupTerm(),  # (1 + x | g) and | g, which are read first so that instruments see no bars.
        InstrumentTerm(),  # [d ~ z]
    )
)


def parse_formula(
    text: str,
    header: Sequence[str],
    count: int | None,
    namespace: Mapping[str, Any],
    saved: bool = False,
) -> Formula:
    """Parse a formula that may use every kind of term in the library.

    `header` has the table's column names, and `count` is its number of rows, if that is known.
    `namespace` has the user's functions and constants. `saved` says that the text is from a file.
    """
    return Formula.parse(text, header, count, namespace, VOCABULARY, saved)
