"""Design matrices, working likelihoods, priors and the classical solver. Internal.

Shapes in docstrings use n for rows, p for terms, L for levels and d = L * p for coefficients.
`beta` is in the user's units, and `gamma` is the same coefficient in the orthonormal `Basis`.
"""
