"""Complex samples: subsets, weights, strata and stages, or replicate weights."""
