"""The checks that all models share.

A check is a function that returns a list of `QuantileWarning`, and `engine.warning.warn` issues it.
"""
