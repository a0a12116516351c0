"""Time series and panels: calendars, lags, autocorrelation, forecast paths and their checks.

- The calendar. `times` finds a table's column of times, and `clock` reads it as numbers.
  `recognition` and `holidays` learn its `Calendar`, which is in `calendars`.
- Lags. `term` adds them to formulas, `syntax` reads their text, and `grid` and `panel` compute
  them. `lasting` says how they answer to a lasting change in a covariate.
- Paths. `paths` simulates them. `horizon` places their rows after the fit's `history`, `skipped`
  adds any that are missing, and `future` computes their lags. `errors` and `autoregression` model
  their dependence, `starts` finds the last known errors, and `scores` turns errors into responses.
- Checks. `backtests` and `forward` check forecasts. `autocorrelation` tells whether a fit's
  intervals must allow for dependence over time.
"""
