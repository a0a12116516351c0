"""Quantile regression for survival times that are censored at random, as `event=` declares.

- `follow_up.py` models the censoring, and gives each row a weight that allows for it.
- `weighting.py` applies those weights, so that the usual check loss estimates the quantiles.
- `checks.py` finds the quantile levels that the follow-up is too short to reach.
"""
