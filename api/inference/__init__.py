"""Intervals and tests for coefficients, from their draws."""
