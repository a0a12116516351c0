"""The priors that models such as `ALD` and `Score` take as `prior=`. `argument.py` reads it.

The library's own priors:

- `families.py` has the flat, normal and lasso priors.
- `shrinkage.py` has the adaptive lasso and the clipped absolute prior of Li and He.
- `penalty.py` has `Penalty`, the one density to which they all reduce, and which is compiled.

Priors that are written in PyMC:

- `from_pymc.py` has the two forms that users write: distributions by term, and a function.
- `model.py` has `PriorModel`, which holds such a prior as a small PyMC model with no data.
- `standard.py` and `conditional.py` find the part of that model that is normal, given the rest.
- `batches.py` evaluates that model at many points at once, without waiting for a compiler.
"""
