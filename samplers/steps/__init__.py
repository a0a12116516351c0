"""The samplers as PyMC step methods.

`model_density.py` turns a model into the log density that their loops take.
"""
