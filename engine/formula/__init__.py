"""Turns the text of a formula and the columns of a table into a design matrix and a response.

The formulaic library expands the operators and lays out the matrix, but it is never given code to
run. `term_kinds.py` has the base classes by which extensions add terms such as `s(x)` and
`(1 | g)`.
"""
