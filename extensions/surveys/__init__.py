"""Complex survey samples: weights, subsets, and either strata and stages or replicate weights.

Begin with `survey.py`, which has the public `Survey`. `sampling.py` reads its columns from a table.
The design's covariance comes from `stages.py` and `strata.py`, or else from `replicates.py`.
"""
