"""The valid covariance of draws from an ALD posterior.

Begin with `covariance.py`: it has the paper's formula, and then each departure from it.
"""
