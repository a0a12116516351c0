"""The figures that a `Fit` draws.

matplotlib is imported only when one is asked for.
"""
