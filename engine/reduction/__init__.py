"""The reduction: a large table is replaced by a few rows that give the same posterior.

The check loss of a row is linear in the coefficients, except at a kink where its fitted quantile
crosses its response or a censoring limit. With many rows the posterior is narrow, so most rows
never reach a kink, and their losses can be summed once and for all. That takes three passes over
the table:

1. `overview.py` finds an orthonormal basis of the design, and draws a sample of rows that steers
   the other passes.
2. `location.py` moves the sample's fit to within a few standard errors of the whole table's fit,
   and sets a ball around it that should hold the posterior.
3. `aggregation.py` keeps the rows that can reach a kink within the ball, and aggregates the others.

Rows in memory and the partitions of a Dask frame differ only in their `Source`, the object that
runs a pass over blocks of rows and merges the results.
"""
