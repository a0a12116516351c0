"""Predictions from a fit: quantiles, distributions, scores, shortfalls and marginal effects."""
