"""Times that were not all seen: the step in `weighting.py`, its Cox models, and its checks."""
