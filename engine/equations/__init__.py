"""The estimating equations of quantile regression, their solutions, and their scores' covariance.

- `equations.py` holds the rows and the quantile levels, and `solutions.py` their classical fit.
- `scores.py` gives the covariance of the scores, and `lack_of_fit.py` widens it where the true
  quantile is not linear. `data_scale.py` bounds the standard errors of very small categories.
- `penalties.py` describes the penalties on smooths, and `evidence.py` chooses their strength.
"""
