"""What a working likelihood must supply, and what the library builds from it.

- `likelihood.py` has the base class `Likelihood`, which each model subclasses.
- `posterior.py` joins a likelihood to a prior, for the library's own samplers.
- `potential.py` adds a likelihood to a PyMC model, as a `pm.Potential`.
- `arguments.py` reads what a user gives to a potential, with the help of `dims.py` for named
  dimensions, `lowering.py` for their gradients, and `tensors.py` for `pm.Data`.
- `record.py` stores a potential's data with the draws, so that `pmq.adjust` can later rescale them
  to give valid intervals. `bounds.py` adds the bounds that those draws must keep.
- `seams.py` lists the places at which an extension can change these steps.
- `flat.py` and `gradient_free.py` have two small additions to PyMC that the models need.
"""
