"""The linearly interpolated density (LID): a likelihood for the whole conditional distribution.

A *law* turns a few linear functions of a row, its `summaries`, into a distribution for its
response. `Steps` is the published law, and `Spline` is its limit on a fine grid of levels.

References
----------
Feng, Chen and He (2015). Bayesian quantile regression with approximate likelihood. Bernoulli 21.
"""
