"""Rows in groups, and the sparse linear algebra of their effects.

It knows nothing of formulas or of quantiles.
"""
