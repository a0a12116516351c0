"""Valid intervals for a user's own PyMC model, whose quantile may be any function of its variables.

Begin with `calibration.py`, which lists the steps. A quantile that is `X @ beta` needs no model,
and goes straight to `adjustments/linear.py`.
"""
