"""`Tail`: quantiles beyond the data, from a generalised Pareto law (distribution) over a threshold.

An ordinary quantile regression fits a milder level, the threshold. The amounts by which responses
exceed it, called excesses, get a Pareto law whose scale is linear in the covariates. That law gives
any more extreme level. docs/methods/tail.md has the maths.

Fitting:

- `template.py` has the public class `Tail`.
- `fitting.py` runs its fit from top to bottom, and is the place to start reading.
- `threshold.py` chooses the threshold's level, and `checks.py` tests the law beyond it.
- `exceedances.py` holds the rows beyond the threshold, with the law's priors and posterior mode.
- `posterior.py` has the joint density of the threshold and the law, which is sampled.

Results:

- `draws.py` turns the draws into quantiles, tail probabilities and expected shortfalls.
- `mixture.py` gives the quantiles of many rows taken together, such as the days of a year.
- `plots.py` draws the return levels.

PyMC models:

- `pareto.py` has the law itself, and `pareto_potential` for a model of the user's own.
- `model.py` builds the PyMC model that `Tail.model` shows.
- `workflow.py` gives ArviZ the predictive draws and log likelihood of such a potential.
"""
