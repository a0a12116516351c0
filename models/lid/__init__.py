"""The linearly interpolated density (LID): a likelihood for the whole conditional distribution.

If the quantile at every level is linear in the terms, the quantiles together imply a density for
each row's response, and that serves as a true likelihood. A *law* is the rule that turns a few
linear functions of a row, its *summaries*, into that distribution.

- `steps.py` has the published law, whose density is constant between neighbouring quantiles.
- `spline.py` has the default law, which is the smooth limit of the steps on a fine grid of levels.
- `law.py` calls the compiled methods of a law from Python.
- `shape_prior.py` has the prior on the spline's slopes.
- `scoring.py` finds the spline model's mode and curvature, from which samplers start.
- `likelihood.py` joins these into the likelihood.
- `potential.py` adds the published law to a user's own model, on a grid that `grid.py` checks.

References
----------
Feng, Chen and He (2015). Bayesian quantile regression with approximate likelihood. Bernoulli 21.
"""
