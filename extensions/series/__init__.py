"""Time series and panels: lags, forecast paths, backtests and forward validation."""
