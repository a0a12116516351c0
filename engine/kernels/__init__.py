"""Sums over rows that the likelihoods share, and that make them quick.

Here are the loss near a fit, the scores' covariance, and the pilot that says where to look.
"""
