"""The Gibbs sampler that draws the group effects from a location-scale model.

`chain.py` states the model and runs one sweep, and `imputer.py` tunes the chains and decides how
long they run. The steps of a sweep draw the errors' mixture (`noise.py`), how the errors depend on
the covariates (`lines.py`), each group's multiplier of its errors (`spreads.py`), and the
covariance of the random effects (`covariance.py`, or `sd_prior.py` under a user's own prior).

Censoring adds the draws of the censored responses (`censored.py`), gives fixed effects a
distribution (`correlated.py`), and may take directions out of the design (`drift.py`).
"""
