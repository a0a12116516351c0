"""From the fits to many imputations of the group effects, to one posterior.

`combine.py` has the steps in order. They rest on the fit to each completed table, which is the rows
less one imputation of their effects (`completion.py`), and on Rubin's rules (`rubin.py`). The
result is widened for errors that those rules do not count (`allowances.py`) and for dependent rows
(`design_effect.py`), and then meets the user's prior (`prior.py`). `related.py` adds group means
where random effects are related to a covariate. `censoring.py` finds the levels that censoring
hides, and keeps the others from resting on imputed responses.
"""
