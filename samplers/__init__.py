"""Samplers: array kernels over a log density, and thin PyMC step methods over them. Internal."""
