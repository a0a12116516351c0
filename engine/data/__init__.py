"""From a formula and a table to a `Problem`: validated rows, and the levels to fit.

Input is checked here once, and later code trusts it.
"""
