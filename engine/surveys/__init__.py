"""Complex samples: their design as a kind of dependence, by strata or by replicate weights."""
