"""Time series and panels: lags, autocorrelation, forecast paths, backtests and forward validation.

`term` adds lags to formulas, and `grid` and `panel` compute them. `times` finds the column of times
that they follow, and `lasting` says how they answer to a lasting change in a covariate. `future`
and `paths` simulate forecasts, which `backtests` and `forward` check. `autocorrelation` tells
whether a fit's intervals must allow for dependence over time.
"""
