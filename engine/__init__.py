"""The numerical and data-handling code that every model is built on.

The files directly in this folder are the basics: arrays, threads, compilation, normal
distributions, the check loss and warnings.

In the shapes of arrays, n counts rows, p terms, L quantile levels and N draws, and d is the
dimension of a sampled point, usually L p. `beta` holds the coefficients in the user's units, and
`gamma` holds them in an orthonormal basis of the design.
"""
