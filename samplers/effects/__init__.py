"""Draws of group effects from a true likelihood, flexible enough to leave the quantiles free.

Begin with `chain.py`.
"""
