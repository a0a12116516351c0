"""Reading the files of Stata, SPSS and SAS.

These programs store a date as a number, which only its display format marks as a date. They store
a category as a numeric code, with a table of value labels beside it.
"""

import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.tables.labels import spelled
from pymc_quantile.engine.wording import LOG, listing


class TimeCount(NamedTuple):
    """What the stored number means under a display format for dates or times."""

    origin: str | None  # The moment from which it counts, or None for a duration.
    unit: str
    is_date: bool = True  # Whether it is a calendar day, with no time of day.


SPSS_ORIGIN = "1582-10-14"
# Each key is a regular expression for the start of a display format. The first match applies.
STATA_FORMATS = {
    r"%-?t[cC]": TimeCount("1960", "millisecond", is_date=False),
    r"%-?t?d": TimeCount("1960", "day"),
    r"%-?tw": TimeCount("1960", "week"),
    r"%-?tm": TimeCount("1960", "month"),
    r"%-?tq": TimeCount("1960", "quarter"),
    r"%-?th": TimeCount("1960", "half-year"),
}
SPSS_FORMATS = {
    r"DATETIME|YMDHMS": TimeCount(SPSS_ORIGIN, "second", is_date=False),
    r"[AEJS]?DATE|QYR|MOYR|WKYR": TimeCount(SPSS_ORIGIN, "second"),
    r"[DM]?TIME": TimeCount(None, "second", is_date=False),
}
SAS_FORMATS = {
    r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]|NLDATM|EURDFDT": TimeCount("1960", "second", is_date=False),
    r"([BE]|IS)8601D[NTXZ]": TimeCount("1960", "second", is_date=False),
    r"TIME|TOD|HHMM|MMSS|HOUR|NLTIM|([BE]|IS)8601[TL]": TimeCount(None, "second", is_date=False),
    r"DATE|DAY|DDMM|MMDD|MMYY|YY|MON|WEEK|WORDDAT|DOWNAME|JUL|QTR|YEAR": TimeCount("1960", "day"),
    r"NLDATE|EURDF|([BE]|IS)8601DA": TimeCount("1960", "day"),
}
TIME_FORMATS = {
    "dta": STATA_FORMATS,
    "sav": SPSS_FORMATS,
    "sas7bdat": SAS_FORMATS,
    "xport": SAS_FORMATS,
}
MONTHS_IN = {"month": 1, "quarter": 3, "half-year": 6}
MILLISECONDS_IN = {"millisecond": 1, "second": 1000, "day": 86_400_000}


def read_statistical(file_type: str, content: bytes) -> pd.DataFrame:
    """Read a file whose type pyreadstat calls "dta", "sav", "sas7bdat" or "xport".

    Categories stay as their codes. The frame's `attrs["value_labels"]` has each column's labels.
    """
    import pyreadstat  # Only these formats need it.

    read = getattr(pyreadstat, f"read_{file_type}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        path.write_bytes(content)
        # pyreadstat's own conversion knows few formats, and takes a duration for a time of day.
        frame, metadata = read(str(path), disable_datetime_conversion=True)
    frame = frame.replace("", None)  # These formats store missing text as an empty string.

    for name, display_format in metadata.original_variable_types.items():
        if not display_format or metadata.readstat_variable_types[name] == "string":
            continue
        for pattern, time_count in TIME_FORMATS[file_type].items():
            if re.match(pattern, display_format):
                frame[name] = _as_times(frame[name].to_numpy(float, na_value=np.nan), time_count)
                break
    frame.attrs["value_labels"] = metadata.variable_value_labels
    return frame


def apply_value_labels(codes: pd.Series, labels: dict[Any, str], keep_codes: bool) -> pd.Series:
    """Turn codes into categories, in the codes' order, if each code has a label of its own.

    Otherwise, or with `keep_codes`, the codes stay numbers. A notice then names the labelled ones,
    since a code such as -9 for "Refused" is seldom meant as a number.
    """
    used_codes = sorted(codes.dropna().unique())
    used_labels = {code: labels[code] for code in used_codes if code in labels}
    if len(set(used_labels.values())) == len(used_codes) and not keep_codes:
        categories = codes.astype(pd.CategoricalDtype(used_codes))
        return categories.cat.rename_categories(list(used_labels.values()))
    if used_labels:
        LOG.warning(
            "In %r, codes that have labels were read as they are: %s.",
            codes.name,
            listing(f"{spelled(code)} = {label}" for code, label in used_labels.items()),
        )
    return codes


def _as_times(counts: Any, time_count: TimeCount) -> Any:
    """Convert an array of stored numbers to dates, timestamps or durations."""
    origin, unit, is_date = time_count
    if unit in MONTHS_IN:
        months = np.floor(counts) * MONTHS_IN[unit]
        times = np.datetime64(origin, "M") + months.astype("timedelta64[M]")
    elif unit == "week":  # Each of Stata's years has 52 weeks, of which the first begins the year.
        years, weeks = np.divmod(np.floor(counts), 52)
        new_years_days = np.datetime64(origin, "Y") + years.astype("timedelta64[Y]")
        times = new_years_days + (7 * weeks).astype("timedelta64[D]")
    else:
        elapsed = np.round(counts * MILLISECONDS_IN[unit]).astype("timedelta64[ms]")
        times = elapsed if origin is None else np.datetime64(origin, "ms") + elapsed
    return times.astype("datetime64[D]").astype(object) if is_date else times
