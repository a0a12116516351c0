"""Classical point estimates, chiefly the linear program that minimises the check loss.

The solvers work on bare arrays, in the orthonormal basis of the design matrix from `basis.py`.

- `linear_program.py` solves the program, and `estimate.py` makes that quick on many rows, with the
  pass over the data in `split.py`. `rq.py` offers the result to users.
- `powell.py` gives the estimate for a response that is censored at known limits.
- `cox.py` fits proportional hazards, for times that are censored at random.
"""
