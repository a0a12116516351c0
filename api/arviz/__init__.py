"""The passage to ArviZ: log likelihoods, predictive draws, and a posterior laid out by term."""
