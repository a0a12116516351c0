"""Instrumental variables for the score likelihood, as in the formula `y ~ x + [d ~ z]`.

That likelihood treats the quantile regression's estimating equations, or score, as normal.

- `term.py` reads the bracket in a formula.
- `roots.py` solves the instrumented estimating equations, and measures the instruments' strength.
- `likelihood.py` has the score likelihood in which the instruments replace the terms.
- `checks.py` warns of instruments that are weak, or that disagree with one another.
- `robust_sets.py` computes confidence sets that hold however weak the instruments are.
- `questions.py` gives a fit its robust intervals and its test of exogeneity.
"""
