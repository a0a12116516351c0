"""Levels beyond the data, from a generalised Pareto law for the excess over a fitted threshold."""
