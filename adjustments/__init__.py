"""What follows sampling: giving the draws a valid spread, and checking whether to trust them.

A working likelihood such as the asymmetric Laplace (ALD) is not the true law of the response, so
its posterior has the right centre but the wrong width. `adjust.py` has the public function that
corrects the width. `sandwich/` does so for a linear quantile, `own_models/` for any PyMC model, and
`lid.py` for the model of the whole distribution. `checks/` has the warnings that all models share.
"""
