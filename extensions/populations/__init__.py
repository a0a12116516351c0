"""The quantiles of a whole population: treatment effects, counterfactuals and decompositions.

A fit describes the response given the covariates. Averaging its distributions over the rows gives
the unconditional distribution, which can then be compared with what it would be under a treatment
or with other covariates. docs/methods/populations.md has the maths.

The questions:

- `questions.py` has the entry points that `Fit` calls, and is the place to start reading.
- `treatments.py` answers for the effects of columns, and for the gap between two groups.
- `composition.py` gives each column's part in that gap.
- `counterfactuals.py` answers for a changed table, and `pairing.py` decides whether that table's
  rows are the fitted units or a separate sample.
- `tails.py` answers for a changed table under a `Tail` fit, such as the days of a whole year.
- `checks.py` has the warnings, such as that of poor overlap.

The estimators:

- `fitted.py` treats the fitted rows as a sample from the population.
- `mixture.py` averages the rows' fitted distributions, and inverts the result.
- `heaps.py` does that by distribution regression instead, for a response with ties or limits.
- `groups.py` does it for a fit with random or fixed effects, whose rows `grouped_rows.py` prepares.
- `arms.py` finds the quantiles under each value of a treatment.
- `propensity.py` models each row's chance of its treatment.
- `influence.py` carries each estimate's first-order error, from which standard errors come.
"""
