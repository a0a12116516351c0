"""The arguments that define a model, as plain values that can be saved and compared."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from numbers import Real
from typing import Any

import numpy as np

from pymc_quantile.engine.data.design import LAG_TIME
from pymc_quantile.engine.data.rounding import Rounding
from pymc_quantile.stages.method import Method
from pymc_quantile.stages.table import Table, survey_of

# Calibrated intervals are valid at any sigma, so it does not set one model apart from another.
TUNING = "sigma", "sampled"


def specification_of(
    method: Method, table: Table, rounding: Rounding | None
) -> dict[str, str | float | None]:
    """Each argument by its name, with None for an array that has a value for each row.

    A limit or a resolution that ties called for is included, since it changes what is estimated.
    A time that the library chose is not, since it changes only the standard errors.
    """
    specification = dict(table.design.arguments)
    specification.pop(LAG_TIME, None)
    if "time" not in (table.choices.asked or table.reader).arguments:
        specification.pop("time", None)

    for field in fields(method):
        value = getattr(method, field.name)
        if value is not None and field.name not in (*TUNING, "priors", "resolution"):
            specification[field.name] = _spelled(value)
    specification["prior"] = ", ".join(sorted(map(_spelled, method.priors)))
    if rounding:
        specification["resolution"] = float(rounding.unit)
    if (survey := survey_of(table)) and survey.scale is not None:
        specification["scale"] = _spelled(np.unique(survey.scale))
    return specification


def _spelled(value: Any) -> str:
    """One text for all equal values, such as `Normal(0, 10)` and `Normal(0.0, 10.0)`."""
    if is_dataclass(value):
        parts = (f"{field.name}={_spelled(getattr(value, field.name))}" for field in fields(value))
        return f"{type(value).__name__}({', '.join(parts)})"
    if isinstance(value, Mapping):
        pairs = sorted(f"{_spelled(key)}: {_spelled(item)}" for key, item in value.items())
        return f"{{{', '.join(pairs)}}}"
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_spelled, value))}]"
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    return f"{float(value):.12g}" if is_number else repr(value)
