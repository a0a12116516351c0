"""The Gibbs sampler that draws the group effects from a model of the whole distribution.

`chain.py` states the model and runs one sweep, `tuning.py` warms a chain up, and `imputer.py`
decides how long the chains run. The steps of a sweep draw the errors' mixture (`noise.py`), how the
errors depend on the covariates (`lines.py`, in the directions that `shape.py` chooses), each
group's multiplier of its errors (`spreads.py`), and the covariance of the random effects
(`covariance.py`, or `sd_prior.py` under a user's own prior).

Censoring adds the draws of the censored responses (`censored.py`), gives fixed effects a
distribution (`correlated.py`), and may take directions out of the design (`drift.py`).
"""
