"""A fit's calendar as plain values for a saved file, and back again."""

from typing import Any

from pymc_quantile.extensions.series.calendars import Calendar
from pymc_quantile.extensions.series.clock import Clock


def saved_calendar(calendar: Calendar) -> dict[str, Any]:
    return calendar._asdict() | {"clock": calendar.clock._asdict()}


def restored_calendar(saved: dict[str, Any]) -> Calendar:
    return Calendar(**saved)._replace(clock=Clock(**saved["clock"]))
