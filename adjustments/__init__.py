"""What follows sampling: giving the draws a valid spread, and checking whether to trust them.

A working likelihood such as the asymmetric Laplace (ALD) is not the true law of the response, so
its posterior has the right centre but the wrong width. `adjust.py` has the public function that
corrects the width.

- `sandwich/` has the one chain of corrections, and `linear.py` applies it to a linear quantile.
- `own_models/` finds a linear stand-in for any PyMC model, and moves that model's variables.
- `ties.py` replaces the draws where a tied response holds the fit.
- `support.py` keeps the adjusted draws within a model's bounds.
- `lid.py` corrects the model of the whole distribution.
- `checks/` has the warnings that all models share.
"""
