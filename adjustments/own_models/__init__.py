"""Valid intervals for a user's own model, whose quantile may be any tensor.

Begin with `calibration.py`. `linear_checks.py` serves the simpler route of `adjust`, which needs
no model.
"""
