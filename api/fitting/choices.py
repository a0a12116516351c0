"""What the library chose for a table, where its user gave no option.

A smooth's k is the size of the basis of a spline term `s(x)`. `time=` names the dates over which
errors may be dependent. Refits to folds and resamples keep the choices that were made for their
whole table.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pymc_quantile.engine.data.reader import Reader
from pymc_quantile.engine.data.rounding import Rounding
from pymc_quantile.engine.warning import QuantileWarning


class Choices(NamedTuple):
    """A record of the defaults that a table's rows decided, such as its `time=` or a smooth's k."""

    # The formula and arguments as the user gave them, so that another table gets its own defaults.
    asked: Reader | None = None
    lines: Mapping[str, str] = {}  # What the printed header says of the choices, by label.
    warnings: Sequence[QuantileWarning] = ()  # These report problems that no choice could mend.

    def with_line(self, label: str, line: str) -> Choices:
        return self._replace(lines={**self.lines, label: line})

    def with_warnings(self, warnings: Sequence[QuantileWarning]) -> Choices:
        return self._replace(warnings=(*self.warnings, *warnings))


class TieTreatment(NamedTuple):
    """What is done about ties, which are equal responses in a table. By default, nothing is."""

    resampled: bool = False  # Whether check loss fits under random scores replace a posterior.
    rounding: Rounding | None = None  # The rounding steps over which each response is jittered.
    warnings: tuple[QuantileWarning, ...] = ()
