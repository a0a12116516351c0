"""Responses with many equal values: counts, scores, rounded measurements and heaps.

Where many responses lie exactly on a fitted quantile, the estimate is not normal, and no sandwich
gives its standard error. Start with `treatment.py`. The maths is in docs/methods/ties.md.

    treatment.py   decides what a fit does: resample, censor a heap, or jitter the values
    checks.py      tests whether a fit sticks to tied responses, and words the warnings
    values.py      describes how a response is tied, and where its possible values end
    fitting.py     is the fit whose draws are resampled solutions
    own_models.py  gives such draws to `adjust`, for a model that the user wrote
    solutions.py   resamples the classical solution, jointly over the quantile levels
    level.py       solves one level's equations for many values of the score
    simplex.py     is the compiled simplex method that does so
"""
