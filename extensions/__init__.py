"""The capabilities beyond the library's five core papers, with one folder for each.

A folder holds everything that is particular to its capability: formula syntax, method, checks,
results, plots and saved fields. `engine`, `models`, `samplers` and `adjustments` import none of
them. Each folder's `__init__.py` has a map of its files.

- `custom`: any PyMC model of a quantile, as a template.
- `groups`: random and fixed effects, such as `(1 | school)`.
- `imputation`: one result from fits to several imputed copies of a table.
- `instruments`: instrumental variables, such as `[d ~ z]`.
- `populations`: treatment effects, counterfactuals and decompositions for a whole population.
- `series`: lags, forecasts and backtests for time series and panels.
- `smooths`: penalised curves and surfaces, such as `s(age)`.
- `surveys`: complex samples, with strata, stages or replicate weights.
- `survival`: survival times that were censored at random.
- `tails`: quantiles beyond the data, from a generalised Pareto distribution.
- `ties`: counts, scores and other responses with many equal values.
"""
