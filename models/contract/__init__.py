"""What a likelihood supplies, and what it gets in return.

A subclass of `Likelihood` gains a posterior, a PyMC potential, and a record for `adjust`.
"""
