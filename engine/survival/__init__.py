"""Times that were not all seen: Cox models of their hazards, and the weights that follow.

It knows nothing of formulas or of likelihoods.
"""
