"""Files of Stata, SPSS and SAS, in which a display format marks a date and a code has a label."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.tables.labels import spelled
from pymc_quantile.engine.wording import LOG, listing

# For each family of formats: the moment from which it counts, or None for a duration; and its unit.
STATA = {
    r"%-?t[cC]": ("1960", "ms"),
    r"%-?t?d": ("1960", "D"),
    **{f"%-?t{letter}": ("1960", letter) for letter in "wmqh"},
}
SPSS = {
    r"DATETIME|YMDHMS": ("1582-10-14", "s"),
    r"[AEJS]?DATE|QYR|MOYR|WKYR": ("1582-10-14", "days in s"),
    r"[DM]?TIME": (None, "s"),
}
SAS = {
    r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]|NLDATM|EURDFDT|([BE]|IS)8601D[NTXZ]": ("1960", "s"),
    r"TIME|TOD|HHMM|MMSS|HOUR|NLTIM|([BE]|IS)8601[TL]": (None, "s"),
    r"DATE|DAY|DDMM|MMDD|MMYY|YY|MON|WEEK|WORDDAT|DOWNAME|JUL|QTR|YEAR|NLDATE|EURDF": ("1960", "D"),
    r"([BE]|IS)8601DA": ("1960", "D"),
}
FORMATS: dict[str, Any] = {"dta": STATA, "sav": SPSS, "sas7bdat": SAS, "xport": SAS}
MONTHS = {"m": 1, "q": 3, "h": 6}
MILLISECONDS = {"ms": 1, "s": 1000, "days in s": 1000, "D": 86_400_000}


def read(kind: str, content: bytes) -> pd.DataFrame:
    """Its `attrs` have the labels of each column's codes."""
    import pyreadstat  # Only these formats need it.

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "table")).write_bytes(content)
        # Its own conversion knows few formats, and takes a duration for a time of day.
        reader = getattr(pyreadstat, f"read_{kind}")
        frame, about = reader(str(path), disable_datetime_conversion=True)
    frame = frame.replace("", None)  # How these formats store text that is missing.
    for name, shown in about.original_variable_types.items():
        found = [rule for form, rule in FORMATS[kind].items() if re.match(form, shown or "")]
        if found and about.readstat_variable_types[name] != "string":
            frame[name] = _times(frame[name].to_numpy(float, na_value=np.nan), *found[0])
    frame.attrs["value_labels"] = about.variable_value_labels
    return frame


def with_value_labels(values: pd.Series, labels: dict[Any, str], as_numbers: bool) -> pd.Series:
    """Codes as their labels, in the codes' order, if every one has its own and that is allowed."""
    present = sorted(values.dropna().unique())
    named = {code: labels[code] for code in present if code in labels}
    if len(set(named.values())) == len(present) and not as_numbers:
        categories = values.astype(pd.CategoricalDtype(present))
        return categories.cat.rename_categories(list(named.values()))
    if named:
        LOG.warning(
            "In %r, codes that have labels were read as they are: %s.",
            values.name,
            listing(f"{spelled(code)} = {label}" for code, label in named.items()),
        )
    return values


def _times(counts: Any, origin: str | None, unit: str) -> Any:
    if unit in MONTHS:
        found = np.datetime64(origin, "M") + (np.floor(counts) * MONTHS[unit]).astype("m8[M]")
    elif unit == "w":  # Each of Stata's years has 52, and starts one afresh.
        years, weeks = np.divmod(np.floor(counts), 52)
        found = np.datetime64(origin, "Y") + years.astype("m8[Y]") + (7 * weeks).astype("m8[D]")
    else:
        found = np.round(counts * MILLISECONDS[unit]).astype("m8[ms]")
        found = found if origin is None else np.datetime64(origin, "ms") + found
    if unit in ("ms", "s"):
        return found
    return found.astype("M8[D]").astype(object)
