"""Sparse linear algebra for the mixed model equations, in compiled code.

`normal_equations.py` sets up the equations and solves them. It takes the design of the effects from
`sparse.py`, and their sparse Cholesky root from `cholesky.py`.
"""
