"""The quantiles of a whole population: treatment effects, counterfactuals and decompositions."""
