"""The checks of a fit that all models share.

A check is a function that returns a list of `QuantileWarning`, which is empty if all is well. The
caller issues them with `engine.warning.warn`. A function named `require_...` raises instead.
"""
