"""Multiple imputation: combining the fits of one model to several imputed copies of a table.

Begin with `rubin.py`, which has the public `pool`. `comparing.py` checks that the fits belong
together, `reconciling.py` puts their coefficients in the same terms, and `result.py` builds the
rest of the pooled fit. `margins.py` gives that fit its marginal effects.
"""
