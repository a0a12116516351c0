"""From a fit to imputed responses, to a posterior that allows for the imputation.

Begin with `rubin.py`.
"""
