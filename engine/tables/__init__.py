"""Converts users' tables to plain columns, and tells whether each holds numbers, labels or dates.

Nothing in this package knows of formulas or of models.
"""
