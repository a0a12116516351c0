"""Calendars of every common frequency, checked against pandas' own ranges of dates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pandas.tseries import holiday
from scipy import signal

import pymc_quantile as pmq
from pymc_quantile.cli.commands import main
from pymc_quantile.formulas import parse_formula
from tables import fitted, warns

COUNT = 400
LEVELS = [0.1, 0.5, 0.9]
SIX_DAYS = pd.offsets.CustomBusinessDay(weekmask="Mon Tue Wed Thu Fri Sat")
TRADING_DAY = pd.offsets.CustomBusinessDay(calendar=holiday.USFederalHolidayCalendar())
TRADING_HOUR = pd.offsets.BusinessHour(start="09:30", end="16:30")


def dates(freq, start="1990-01-01", **options):
    return pd.date_range(start, periods=COUNT, freq=freq, **options)


def jittered(times, most):
    return times + pd.Timedelta(most) * np.random.default_rng(0).uniform(-1, 1, COUNT)


# Each calendar has every one of its periods, in order.
CALENDARS = {
    "month starts": dates("MS"),
    "month ends": dates("ME"),
    "last weekdays of months": dates("BME"),
    "the tenth of each month": dates("MS") + pd.Timedelta(days=9),
    "third Fridays": dates("WOM-3FRI"),
    "half months": dates("SMS"),
    "quarter ends": dates("QE"),
    "fiscal quarters": dates("QS-FEB"),
    "year ends": dates("YE", "1800"),
    "weeks": dates("W-WED"),
    "four weeks": dates("28D"),
    "weeks that may end early": dates("W-FRI") - pd.to_timedelta(np.arange(COUNT) % 9 // 8, "D"),
    "days": dates("D"),
    "days in a zone": dates("D", tz="Europe/Paris"),
    "days, at any time of day": jittered(dates("D", "1990-01-01 12:00"), "8h"),
    "days as text": dates("D").strftime("%Y-%m-%d"),
    "days as objects": pd.Index(dates("D").date),
    "weekdays": dates("B"),
    "weekdays as yyyymmdd": dates("B").strftime("%Y%m%d").astype(int),
    "weekdays as yymmdd": dates("B").strftime("%y%m%d").astype(int),
    "weekdays as serial numbers": (dates("B") - pd.Timestamp("1900")).days,
    "six-day weeks": dates(SIX_DAYS),
    "Sunday to Thursday": dates(pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu")),
    "three days a week": dates(pd.offsets.CustomBusinessDay(weekmask="Mon Wed Fri")),
    "hours into summer time": dates("h", "2024-03-25", tz="Europe/Paris"),
    "hours out of summer time": dates("h", "2024-10-20", tz="Europe/Paris"),
    "six hours by the wall clock": dates("6h", "2024-02-01").tz_localize("Europe/Paris"),
    "hours from a slow logger": jittered(dates("h"), "20s"),
    "quarter hours": dates("15min"),
    "trading hours": dates(TRADING_HOUR, "2024-02-01 09:30").tz_localize("America/New_York"),
    "durations": pd.timedelta_range(0, periods=COUNT, freq="90s"),
    "monthly periods": pd.period_range("1990-01", periods=COUNT, freq="M"),
    "weekly periods": pd.period_range("1990-01", periods=COUNT, freq="W"),
    "integers": pd.Index(np.arange(COUNT) - 50),
    "every fifth year": pd.Index(1003 + 5 * np.arange(COUNT)),
    "months as decimal years": pd.Index(1990 + np.arange(COUNT) / 12),
    "months as rounded years": pd.Index((1990 + np.arange(COUNT) / 12).round(2)),
    "months as yyyymm": dates("MS").strftime("%Y%m").astype(int),
    "quarters as 1990.1": pd.Index(1990 + np.arange(COUNT) // 4 + (1 + np.arange(COUNT) % 4) / 10),
    "waves": pd.CategoricalIndex(range(COUNT), ordered=True).rename_categories("w{}".format),
}
# Each pattern marks the periods that have a row.
GAPS = {
    "none": lambda rng: np.ones(COUNT, bool),
    "a few": lambda rng: rng.random(COUNT) > 0.03,
    "a fifth": lambda rng: rng.random(COUNT) > 0.2,
    "half": lambda rng: rng.random(COUNT) > 0.5,
    "runs": lambda rng: np.repeat(rng.random(COUNT) > 0.3, 11)[:COUNT],
    "one long break": lambda rng: abs(np.arange(COUNT) - rng.integers(150, 250)) > 80,
}


def lagged(text, data):
    """The column that the library computes for a lag, after learning the calendar of `t`."""
    lags = parse_formula(f"y ~ {text}", list(data), None, {}).lags()
    assert not lags.calendar_of(data, "t").ambiguity
    return lags.added(data, "t")[text].to_numpy()


def series(times, seed=0):
    return pd.DataFrame({"t": times, "y": np.random.default_rng(seed).normal(size=len(times))})


@pytest.mark.parametrize("name", CALENDARS)
def test_a_lag_is_a_merge_on_the_calendar_for_any_pattern_of_gaps(name):
    for seed, (pattern, has_row) in enumerate(2 * [*GAPS.items()]):
        rng = np.random.default_rng(seed)
        firm_count = 1 if seed < len(GAPS) else 3
        shared = has_row(rng)
        firm, period = np.nonzero([shared & (rng.random(COUNT) > k / 4) for k in range(firm_count)])
        data = pd.DataFrame({"firm": firm, "period": period, "y": rng.normal(size=len(firm))})
        data = data.assign(t=CALENDARS[name][period]).sample(frac=1, random_state=seed)
        for steps in (1, rng.integers(2, 30)):
            earlier = data[["firm", "y"]].assign(period=data["period"] + steps)
            expected = data[["firm", "period"]].merge(earlier, "left")["y"]
            text = f"lag(y, {steps})" if firm_count == 1 else f"y.groupby(firm).shift({steps})"
            np.testing.assert_array_equal(lagged(text, data), expected, err_msg=pattern)


@pytest.mark.parametrize("name", CALENDARS)
def test_a_path_passes_through_the_periods_that_its_rows_skip(name):
    """A huge last response is multiplied by the slope in each period, which counts them."""
    data = series(CALENDARS[name])
    data["y"] = signal.lfilter([1], [1, 0.9], data["y"])
    fit = fitted(pmq.ALD, "y ~ lag(y)", data[:380], LEVELS, time="t")
    rows = data.iloc[[380, 383, 388, 393]].assign(y=[1e4, np.nan, np.nan, np.nan])
    paths = fit.simulate(rows, 200, random_seed=1)[:, 1:]
    slope = fit.summary()["estimate"][0.5, "lag(y)"]
    np.testing.assert_allclose(np.median(paths, 0), 1e4 * slope ** np.array([3, 8, 13]), rtol=0.15)


def test_holidays_are_no_periods_in_the_fit_or_after_it():
    data = series(pd.date_range("2018", "2021", freq=TRADING_DAY))
    expected = data["y"].rolling(20).mean().shift(2)
    np.testing.assert_allclose(lagged("y.rolling(20).mean().shift(2)", data), expected)

    fit = fitted(pmq.ALD, "y ~ lag(y)", data[:500], LEVELS, time="t")
    assert "Mon to Fri (5 a week), skipping holidays" in repr(fit)
    by_name = fit.predict({"lag(y)": data["y"].shift()[500:]})
    np.testing.assert_allclose(fit.predict(data[500:]), by_name)
    assert fit.predict(data[520:])["estimate"].isna().sum() == len(LEVELS)
    assert np.isfinite(fit.simulate(data[["t"]][520:530], 5)).all()


def test_trading_hours_skip_holidays_but_not_a_missing_hour():
    hour = pd.offsets.CustomBusinessHour(calendar=holiday.USFederalHolidayCalendar())
    data = series(pd.date_range("2023-01-03 09:00", "2023-12-29", freq=hour))
    expected = data["y"].mask(data.index == 99).shift(8).drop(index=99)
    np.testing.assert_array_equal(lagged("lag(y, 8)", data.drop(index=99)), expected)


AMBIGUOUS = {
    "a week across holidays": ("lag(y, 5)", dates(TRADING_DAY), "same weekday"),
    "one open Sunday": ("lag(y)", dates(SIX_DAYS).union(dates("D")[[6]]), "1990-01-07"),
    "one stray day": ("lag(y)", dates("MS").union(dates("D")[[45]]), "1990-02-15"),
    "one stray half hour": ("lag(y)", dates("h").union(dates("30min")[[5]]), "02:30"),
    "sparse days": ("lag(y)", series(np.arange(3000)).sample(COUNT, random_state=0)["t"], "87%"),
    "weeks as yyyyww": ("lag(y)", dates("W").strftime("%G%V").astype(int), "week 53"),
}


@pytest.mark.parametrize("name", AMBIGUOUS)
def test_times_that_can_be_read_in_two_ways_raise_and_can_be_numbered(name):
    term, times, cause = AMBIGUOUS[name]
    data = series(np.sort(times))
    with pytest.raises(ValueError, match=f"two ways.*{cause}"):
        pmq.ALD(f"y ~ {term}", data, time="t")
    pmq.ALD("y ~ 1", data, time="t")
    numbered = pmq.ALD(f"y ~ {term}", data.assign(k=range(len(data))), time="k")
    assert f"{len(data) - (5 if '5' in term else 1)} used" in repr(numbered)


def test_dates_that_were_not_given_as_the_time_raise_too_and_rows_can_settle_them():
    data = series(dates(TRADING_DAY))
    with pytest.raises(ValueError, match="two ways"):
        pmq.ALD("y ~ lag(y, 5)", data)
    filled = data.set_index("t").asfreq("B")
    a_week_earlier = filled["y"].shift(7, "D").reindex(filled.index)
    complete = filled["y"].notna() & a_week_earlier.notna()
    assert f"{complete.sum()} used" in repr(pmq.ALD("y ~ lag(y, 5)", filled))


def test_lags_find_a_column_of_years_of_which_most_are_missing(rng):
    years = np.flatnonzero(rng.random(2000) < 0.4)
    template = pmq.ALD("y ~ lag(y)", series(years).rename(columns={"t": "year"}))
    assert f"{np.sum(np.diff(years) == 1)} used" in repr(template)


def test_irregular_times_are_each_a_period():
    seconds = np.random.default_rng(0).exponential(5000, COUNT).cumsum().round()
    data = series(pd.to_datetime(seconds, unit="s"))
    np.testing.assert_array_equal(lagged("lag(y, 2)", data), data["y"].shift(2))


def test_a_lag_within_weekdays_steps_by_weeks_and_keeps_its_gaps():
    data = series(dates("D")).assign(weekday=np.arange(COUNT) % 7)
    has_row = GAPS["a fifth"](np.random.default_rng(0))
    expected = data["y"].where(has_row).shift(7)[has_row]
    np.testing.assert_array_equal(lagged("y.groupby(weekday).shift()", data[has_row]), expected)


@pytest.mark.parametrize(
    ("name", "line", "off"),
    [
        ("month ends", "1 month, on the last day of the month", "2023-05-30"),
        ("weeks", "1 week", "1997-09-04"),
        ("six-day weeks", "1 day, Mon to Sat (6 a week)", "1991-04-14"),
        ("trading hours", "1 hour, 09:30 to 15:30 (7 a day), Mon to Fri", "2024-04-23 20:30"),
        ("every fifth year", "a step of 5", 3004),
    ],
)
def test_the_calendar_is_printed_and_saved_and_refuses_other_times(name, line, off, tmp_path):
    data = series(CALENDARS[name]).drop(index=[100, 200])
    fit = fitted(pmq.ALD, "y ~ lag(y)", data, LEVELS, time="t")
    fit.save(tmp_path / "fit.nc")
    for version in fit, pmq.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit)):
        assert line in repr(version)
        assert "2 of 400 have no row" in " ".join(repr(version).split())
        for question in version.predict, version.simulate:
            with pytest.raises(ValueError, match="off the fit's calendar"):
                question({"t": [off]})


def test_a_fold_keeps_the_calendar_of_its_whole_table():
    """The early rows alone could be read in two ways, since most of their periods are missing."""
    is_early = np.arange(3000) < 2600
    data = series(np.flatnonzero(np.random.default_rng(0).random(3000) < 1 - 0.8 * is_early))
    with pytest.raises(ValueError, match="two ways"):
        pmq.ALD("y ~ lag(y)", data[:500], time="t")
    by_hand = data.assign(before=data["y"].shift().where(data["t"].diff() == 1))
    scores, expected = (
        pmq.ALD(f"y ~ {term}", by_hand, time="t").cross_validate(forward=True, random_seed=1)
        for term in ("lag(y)", "before")
    )
    pd.testing.assert_frame_equal(scores, expected)


def test_the_command_line_forecasts_from_times_alone(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = series(dates("MS")).drop(index=[7, 50])
    data.to_csv("past.csv", index=False)
    future = pd.DataFrame({"t": ["2023-05-01", "2023-08-01"]})
    future.to_csv("future.csv", index=False)
    levels = ["--quantiles", *map(str, LEVELS)]
    assert main(["fit", "past.csv", "y ~ lag(y)", *levels, "--save", "fit.nc"]) == 0
    assert "1 month, on the first day" in capsys.readouterr().out

    fit = pmq.load("fit.nc")
    predict = ["predict", "fit.nc", "future.csv", "--output", "out.csv"]
    assert main([*predict, "--simulate", "4", "--seed", "1"]) == 0
    paths = fit.simulate(future, 4, random_seed=1)
    np.testing.assert_allclose(pd.read_csv("out.csv")["response"], paths.T.ravel())
    with warns("unknown-lags"):
        expected = fit.predict(future)["estimate"]
    assert main(predict) == 0
    np.testing.assert_allclose(pd.read_csv("out.csv")["estimate"], expected)
    assert "use --simulate" in capsys.readouterr().err


def test_the_command_line_starts_paths_from_the_last_errors(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = series(dates("D")).assign(y=lambda d: signal.lfilter([1], [1, -0.8], d["y"]))
    fit = fitted(pmq.ALD, "y ~ 1", data, LEVELS, time="t")
    fit.save("fit.nc")
    rows = pd.DataFrame({"t": ["1991-02-05", "1991-02-06"], "y": [3, np.nan]})
    rows.to_csv("rows.csv", index=False)
    flags = ["--simulate", "4", "--seed", "1", "--output", "out.csv"]
    assert main(["predict", "fit.nc", "rows.csv", *flags]) == 0
    paths = fit.simulate(rows, 4, random_seed=1)
    np.testing.assert_allclose(pd.read_csv("out.csv")["response"], paths.T.ravel())
