"""Penalised curves, cycles and surfaces, such as `s(age)`, whose smoothness the data choose.

A smooth term adds the columns of a spline to the design, with a normal prior (the penalty) on
their coefficients. The strength of each penalty is chosen before sampling. docs/methods/smooths.md
has the maths.

From the formula to columns of the design:

- `term.py` tells the formula parser about `s()`, and `arguments.py` checks each call of it.
- `bases.py` has the basis functions, and `pieces.py` the compiled loops that evaluate them.
- `curves.py` turns a basis into centred columns that do not repeat the other terms.
- `sketch.py` summarises a smooth's covariates across the partitions of a Dask frame.

Choosing the penalties:

- `smoothness.py` runs the steps, and is the place to start reading.
- `spread.py` fits the size of the errors, by whose inverse the rows are weighted.
- `fitter.py` fits one quantile level, by the Fisher scoring in `scoring.py`.
- `fitting.py` does this for a Dask frame, and finds the curves that need a larger basis.

Checks and results:

- `checks.py` has the warnings, and a lack-of-fit test that sums residuals over `cells.py`'s bins.
- `questions.py` defines the hypothesis that a test of a smooth is about.
- `plots.py`, `exports.py` and `saving.py` draw the curves, give them to ArviZ, and save them.
"""
