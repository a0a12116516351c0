"""What ArviZ needs and a potential does not give: pointwise log likelihoods and predictive draws.

`exports.py` and `posterior.py` lay out a template's fit. `log_density.py`, `predictive.py` and
`calibration.py` have the public functions for a user's own model. Both rest on `potential.py`,
which evaluates a likelihood at each draw.
"""
