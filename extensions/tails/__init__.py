"""`Tail`: quantiles beyond the data, from a Pareto law over a fitted threshold."""
