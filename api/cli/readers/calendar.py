"""Text as dates or durations. A day and a month that could be either way round are an error."""

import re
from contextlib import suppress

import pandas as pd

from pymc_quantile.engine.wording import LOG

CLOCK = r"([ T]\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?([AaPp][Mm]|Z|UTC|[-+]\d\d(:?\d\d)?))?)?"
MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[A-Za-z]{0,6}\.?"
YEAR_FIRST = rf"[12]\d{{3}}[-/.]\d\d?[-/.]\d\d?{CLOCK}"
YEAR_LAST = rf"\d\d?([-/.]\d\d?[-/.][12]\d{{3}}|/\d\d?/\d\d){CLOCK}"
IN_WORDS = rf"(\d\d?\.?[- ]?{MONTH}[- ]?|{MONTH} \d\d?,? )\d\d(\d\d)?{CLOCK}"
PERIOD = rf"[12]\d{{3}}(-(0[1-9]|1[0-2])|-?Q[1-4])|{MONTH}[- ][12]\d{{3}}"
DURATION = re.compile(r"(-?\d+ days?,? \+?)?\d+:[0-5]\d:[0-5]\d(\.\d+)?")
DATE = re.compile("|".join([YEAR_FIRST, YEAR_LAST, IN_WORDS]))
PARTS = re.compile(r"(\d\d?)([-/.])(\d\d?)[-/.](\d\d(?:\d\d)?)(.*)")


def as_dates(cells: pd.Series, order: str | None) -> pd.Series | None:
    """Cells by line, as dates or durations; None unless they look so. `order` is "dmy" or "mdy"."""
    distinct = cells.drop_duplicates()
    if len(cells) and all(map(DURATION.fullmatch, distinct)):
        LOG.warning(
            "The column %r was read as durations. For categories, put it in C().", cells.name
        )
        found = pd.TimedeltaIndex([_duration(text) for text in distinct])
        return pd.Series(found[pd.Index(distinct).get_indexer(cells)], cells.index)
    dated = distinct.map(lambda text: bool(DATE.fullmatch(text))).astype(bool)
    if not len(cells) or not (dated.mean() > 0.5 or _are_periods(distinct)):
        return None
    if dated.any() and not dated.all():
        raise _no_date(cells.name, distinct[~dated])

    texts = _year_first(distinct, order)
    moments = pd.Series([_moment(text) for text in texts], distinct.index, object)
    if moments.isna().any():
        raise _no_date(cells.name, distinct[moments.isna()])
    zoned = {moment.tz is not None for moment in moments}
    if len(zoned) > 1:
        raise ValueError(
            f"In the column {cells.name!r}, only some times have a zone. Give all one."
        )
    LOG.warning("The column %r was read as dates. For categories, put it in C().", cells.name)
    found = pd.to_datetime(moments.tolist(), utc=True in zoned)
    return pd.Series(found[pd.Index(distinct).get_indexer(cells)], cells.index)


def _duration(text: str) -> pd.Timedelta:
    """A time of day counts from midnight."""
    *days, clock = text.split()
    hours, minutes, seconds = map(float, clock.split(":"))
    return pd.Timedelta(
        days=int(days[0]) if days else 0, seconds=3600 * hours + 60 * minutes + seconds
    )


def _are_periods(distinct: pd.Series) -> bool:
    """Months or quarters, unlike seasons such as 2010-11."""
    if not all(re.fullmatch(PERIOD, text) for text in distinct):
        return False
    return not all(
        text[:4].isdigit() and text[5:] == f"{int(text[:4]) + 1}"[2:] for text in distinct
    )


def _year_first(distinct: pd.Series, order: str | None) -> list[str]:
    """Dates such as 03/04/2020, rewritten in the ISO order."""
    matches = [PARTS.fullmatch(text) for text in distinct]
    found = [match for match in matches if match]
    if order is None and found:
        first, second = (max(int(match[k]) for match in found) for k in (1, 3))
        unclear = [match[0] for match in found if int(match[1]) != int(match[3])]
        if max(first, second) <= 12 and unclear and found[0][2] != ".":
            raise ValueError(
                f"In the column {distinct.name!r}, {unclear[0]!r} could have its day or its month "
                f"first. Pass --dates dmy or --dates mdy, or for categories write "
                f"C({distinct.name})."
            )
        order = "mdy" if second > 12 >= first else "dmy"

    def iso(match: re.Match[str]) -> str:
        day, month = (match[1], match[3]) if order == "dmy" else (match[3], match[1])
        year = match[4] if len(match[4]) == 4 else ("19" if int(match[4]) > 68 else "20") + match[4]
        return f"{year}-{month:0>2}-{day:0>2}{match[5]}"

    return [iso(match) if match else text for match, text in zip(matches, distinct, strict=True)]


def _moment(text: str) -> pd.Timestamp | None:
    numbers = re.match(r"\d{4}[-/.](\d\d?)[-/.]", text)
    with suppress(OverflowError, ValueError):
        if numbers is None or int(numbers[1]) <= 12:  # Or else pandas would swap day and month.
            return pd.Timestamp(text)
    return None


def _no_date(name: object, wrong: pd.Series) -> ValueError:
    return ValueError(
        f"The column {name!r} holds dates, but line {wrong.index[0]} has {wrong.iloc[0][:40]!r}. "
        f"Mend it, or pass it to --na if it means a missing value. For categories, write C({name})."
    )
