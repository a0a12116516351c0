"""Many rows, reduced in three passes to a few that give exactly the same posterior.

1. `overview` finds the basis, and draws a sample of rows that steers the rest.
2. `location` moves the sample's fit to within a few standard errors of the whole table's.
3. `globs` keeps the rows that a draw near that fit could cross, and sums the others.

Rows in memory and the partitions of a Dask frame differ only in the `Source` that runs a pass.
"""
