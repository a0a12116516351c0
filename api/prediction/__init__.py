"""What a fit says of given rows: their quantiles, distributions, scores and marginal effects."""
