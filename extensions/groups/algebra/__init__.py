"""Sparse linear algebra for the mixed model equations, in compiled code."""
