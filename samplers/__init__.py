"""Loops over a log density, which know nothing of formulas or of PyMC.

`steps/` wraps them for PyMC models.
"""
