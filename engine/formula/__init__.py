"""From the text of a formula and plain columns to a design matrix and a response.

formulaic expands the operators and lays out the matrix. It is never given code to run.
`term_kinds.py` has the seam through which extensions add terms such as `s(x)` and `(1 | g)`.
"""
