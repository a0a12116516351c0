"""What the library chose for a table, where its user gave no option."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pymc_quantile.engine.data.design import Reader
from pymc_quantile.engine.warning import QuantileWarning


class Choices(NamedTuple):
    asked: Reader | None = None  # As the user gave it, so that another table is judged afresh.
    lines: Mapping[str, str] = {}  # What the printed header says of the choices, by label.
    warnings: Sequence[QuantileWarning] = ()  # About what no choice could mend.

    def saying(self, label: str, line: str) -> "Choices":
        return self._replace(lines={**self.lines, label: line})

    def warning(self, found: Sequence[QuantileWarning]) -> "Choices":
        return self._replace(warnings=(*self.warnings, *found))
