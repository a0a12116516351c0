"""Instrumental variables in the score likelihood, such as `[d ~ z]`."""
