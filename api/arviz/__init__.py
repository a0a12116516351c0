"""What ArviZ needs and a potential does not give: pointwise log likelihoods and predictive draws.

`exports.py` and `posterior.py` lay out the fit of a ready-made model, such as `pmq.ALD`.
`log_density.py`, `predictive.py` and `calibration.py` have the public functions for a user's own
PyMC model. Both sets of files rest on `potential.py`, which evaluates a likelihood at each draw.
"""
