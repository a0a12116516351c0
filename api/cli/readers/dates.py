"""Parsing a column of text as dates or durations.

A date such as 03/04/2020 is an error unless another date of its column, or the user, tells whether
the day or the month comes first.
"""

import re

import pandas as pd

from pymc_quantile.engine.wording import LOG

OPTIONAL_TIME = r"([ T]\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?([AaPp][Mm]|Z|UTC|[-+]\d\d(:?\d\d)?))?)?"
MONTH_NAME = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]{0,6}\.?"
YEAR_FIRST = r"[12]\d{3}[-/.]\d\d?[-/.]\d\d?"  # 2020-03-04
YEAR_LAST = r"\d\d?([-/.]\d\d?[-/.][12]\d{3}|/\d\d?/\d\d)"  # 4.3.2020 or 3/4/20
WITH_MONTH_NAME = (
    rf"(\d\d?\.?[- ]?{MONTH_NAME}[- ]?|{MONTH_NAME} \d\d?,? )\d\d(\d\d)?"  # 4 Mar 2020
)
DATE = re.compile(f"({YEAR_FIRST}|{YEAR_LAST}|{WITH_MONTH_NAME}){OPTIONAL_TIME}")
MONTH_OR_QUARTER = re.compile(
    rf"[12]\d{{3}}(-(0[1-9]|1[0-2])|-?Q[1-4])|{MONTH_NAME}[- ][12]\d{{3}}"
)
DURATION = re.compile(r"(-?\d+ days?,? \+?)?\d+:[0-5]\d:[0-5]\d(\.\d+)?")
YEAR_LAST_PARTS = re.compile(
    r"(?P<first>\d\d?)(?P<separator>[-/.])(?P<second>\d\d?)[-/.](?P<year>\d\d(\d\d)?)(?P<time>.*)"
)
LAST_SHORT_YEAR = 68  # As in strptime, the year "68" is 2068 and "69" is 1969.


def parse_dates(cells: pd.Series, order: str | None) -> pd.Series | None:
    """Parse cells as dates or as durations, or return None if they look like neither.

    The index of `cells` is the line numbers, and none of them is missing. `order` is "dmy" or
    "mdy" if the user gave one. A column that is mostly dates, but not wholly, raises.
    """
    if cells.empty:
        return None
    distinct = cells.drop_duplicates()
    is_date = distinct.map(lambda text: bool(DATE.fullmatch(text))).astype(bool)

    if all(map(DURATION.fullmatch, distinct)):
        kind = "durations"
        parsed = pd.TimedeltaIndex([_parse_duration(text) for text in distinct])
    elif is_date.all() or _are_months_or_quarters(distinct):
        kind = "dates"
        parsed = _parse_distinct_dates(distinct, order)
    elif is_date.mean() > 0.5:
        raise _not_a_date(distinct[~is_date])
    else:
        return None
    LOG.warning("The column %r was read as %s. For categories, put it in C().", cells.name, kind)
    return pd.Series(parsed[pd.Index(distinct).get_indexer(cells)], cells.index)


def _parse_duration(text: str) -> pd.Timedelta:
    """Parse a duration such as "2 days, 1:30:00". A time of day is the time since midnight."""
    *day_words, clock = text.split()
    days = int(day_words[0]) if day_words else 0
    hours, minutes, seconds = map(float, clock.split(":"))
    return pd.Timedelta(days=days, seconds=3600 * hours + 60 * minutes + seconds)


def _are_months_or_quarters(texts: pd.Series) -> bool:
    """Whether all are like "2020-03" or "2020Q1", and they are not all seasons like "2010-11"."""

    def is_season(text: str) -> bool:
        return text[:4].isdigit() and text[5:] == str(int(text[:4]) + 1)[2:]

    return all(map(MONTH_OR_QUARTER.fullmatch, texts)) and not all(map(is_season, texts))


def _parse_distinct_dates(texts: pd.Series, order: str | None) -> pd.DatetimeIndex:
    """Parse texts that all look like dates. If they have time zones, the result is in UTC."""
    order = order or _infer_order(texts)
    timestamps = [_parse_timestamp(_with_year_first(text, order)) for text in texts]
    is_invalid = [timestamp is None for timestamp in timestamps]
    if any(is_invalid):
        raise _not_a_date(texts[is_invalid])

    has_zone = [timestamp.tz is not None for timestamp in timestamps if timestamp is not None]
    if any(has_zone) and not all(has_zone):
        raise ValueError(
            f"In the column {texts.name!r}, only some times have a zone. Give all one."
        )
    return pd.to_datetime(timestamps, utc=all(has_zone))


def _infer_order(texts: pd.Series) -> str:
    """Tell "dmy" from "mdy" by a day above 12. Dates with dots, such as 4.3.2020, are "dmy"."""
    dates = list(filter(None, map(YEAR_LAST_PARTS.fullmatch, texts)))
    if any(int(date["first"]) > 12 for date in dates):
        return "dmy"
    if any(int(date["second"]) > 12 for date in dates):
        return "mdy"
    ambiguous = [date.string for date in dates if int(date["first"]) != int(date["second"])]
    if ambiguous and dates[0]["separator"] != ".":
        raise ValueError(
            f"In the column {texts.name!r}, {ambiguous[0]!r} could have its day or its month "
            f"first. Pass --dates dmy or --dates mdy, or for categories write C({texts.name})."
        )
    return "dmy"


def _with_year_first(text: str, order: str) -> str:
    """Rewrite a date such as 03/04/2020 in the ISO order, and leave any other as it is."""
    date = YEAR_LAST_PARTS.fullmatch(text)
    if date is None:
        return text
    day = date["first" if order == "dmy" else "second"]
    month = date["second" if order == "dmy" else "first"]
    year = date["year"]
    if len(year) == 2:
        year = ("19" if int(year) > LAST_SHORT_YEAR else "20") + year
    return f"{year}-{month:0>2}-{day:0>2}{date['time']}"


def _parse_timestamp(text: str) -> pd.Timestamp | None:
    """Parse one date, or return None if the calendar has no such day."""
    numeric = re.match(r"\d{4}[-/.](?P<month>\d\d?)[-/.]", text)
    if numeric and int(numeric["month"]) > 12:
        return None  # pandas would silently swap the day and the month.
    try:
        return pd.Timestamp(text)
    except (OverflowError, ValueError):
        return None


def _not_a_date(wrong_cells: pd.Series) -> ValueError:
    name = wrong_cells.name
    return ValueError(
        f"The column {name!r} holds dates, but line {wrong_cells.index[0]} has "
        f"{wrong_cells.iloc[0][:40]!r}. Mend it, or pass it to --na if it means a missing value. "
        f"For categories, write C({name})."
    )
