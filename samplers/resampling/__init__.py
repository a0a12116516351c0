"""Resampled solutions of the classical equations, which stand in for a tied posterior."""
