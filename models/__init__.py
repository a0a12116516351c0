"""The zoo: a module or a folder for each working likelihood, and the priors.

`contract/` says what a likelihood must supply.
"""
