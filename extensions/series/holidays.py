"""Whether the working days that a table lacks are holidays, or are missing.

After a holiday, a lag should read the last working day, as on a stock exchange. After a missing day
it should be missing too. The dates tell the two apart: holidays are few, and many of them fall on
days that are widely kept, such as Christmas.

A weekmask marks the working days of the week, from Monday. Days are NumPy's `datetime64[D]`.
"""

import numpy as np
import pandas as pd
from pandas.tseries import holiday
from scipy.special import bdtrc

from pymc_quantile.engine.arrays import Array
from pymc_quantile.extensions.series.clock import moments_at

# No exchange shuts for a larger share of its working days. Those of Japan and China shut for 7%.
MAX_HOLIDAY_SHARE = 0.1
# A longer run of working days is a break in the record. Chinese New Year has taken this many.
MAX_HOLIDAY_DAYS = 7
# Days that are missing at random are taken for holidays with at most about this chance.
FALSE_HOLIDAY_RATE = 0.001

WIDELY_KEPT = [
    holiday.Holiday("New Year's Day", month=1, day=1),
    holiday.GoodFriday,
    holiday.EasterMonday,
    holiday.Holiday("May Day", month=5, day=1),
    holiday.Holiday("Christmas Day", month=12, day=25),
    holiday.Holiday("Boxing Day", month=12, day=26),
]


def weekmask_of(ticks: Array) -> Array:
    """The weekmask of the days on which some times fall, given as a clock's ticks."""
    return np.isin(np.arange(7), moments_at(ticks).day_of_week)


def absent_days(days: Array, weekmask: Array) -> Array:
    """The number of working days between each of these sorted days and the next."""
    return np.busday_count(days[:-1] + np.timedelta64(1, "D"), days[1:], weekmask).clip(0)


def longest_holiday(days: Array, weekmask: Array) -> int:
    """The longest run of holidays between these distinct, sorted days, or zero if none is evident.

    The test is binomial: are the widely kept days absent more often than other working days?
    """
    absent = absent_days(days, weekmask)
    is_short = absent <= MAX_HOLIDAY_DAYS
    absent_share = absent[is_short].sum() / (len(days) + absent[is_short].sum())
    if weekmask.all() or not 0 < absent_share <= MAX_HOLIDAY_SHARE:
        return 0

    first = pd.Timestamp(days[0])
    last = pd.Timestamp(days[-1])
    for rules in (WIDELY_KEPT, holiday.USFederalHolidayCalendar.rules):
        kept = np.concatenate([np.asarray(rule.dates(first, last), days.dtype) for rule in rules])
        kept = kept[np.is_busday(kept, weekmask)]
        is_in_break = ~is_short[(np.searchsorted(days, kept) - 1).clip(0)]
        is_absent = ~np.isin(kept[~is_in_break], days)
        chance = bdtrc(is_absent.sum() - 1, len(is_absent), absent_share)
        if chance < FALSE_HOLIDAY_RATE:
            return int(absent[is_short].max())
    return 0
