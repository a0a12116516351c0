"""What PyMC and ArviZ do for an observed variable, done for a potential.

`potential.py` has what such a one must supply, and `linear.py` and `general.py` the two kinds.
"""
