"""What the library chose for a table, where its user gave no option. Refits keep these choices."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pymc_quantile.engine.data.reader import Reader
from pymc_quantile.engine.data.rounding import Rounding
from pymc_quantile.engine.warning import QuantileWarning


class Choices(NamedTuple):
    """What there is to say of the defaults that a table's rows decided, such as its `time=`."""

    asked: Reader | None = None  # As the user gave it, so that another table is judged afresh.
    lines: Mapping[str, str] = {}  # What the printed header says of the choices, by label.
    warnings: Sequence[QuantileWarning] = ()  # About what no choice could mend.

    def with_line(self, label: str, line: str) -> Choices:
        return self._replace(lines={**self.lines, label: line})

    def with_warnings(self, warnings: Sequence[QuantileWarning]) -> Choices:
        return self._replace(warnings=(*self.warnings, *warnings))


class TieTreatment(NamedTuple):
    """What is done about a table's equal responses. By default, nothing is."""

    resampled: bool = False  # Whether resampled solutions take the place of a posterior.
    rounding: Rounding | None = None  # The steps over which each response is spread.
    warnings: tuple[QuantileWarning, ...] = ()
