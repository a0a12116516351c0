"""Samplers that start from the normal which is nearest to a posterior of the check loss."""
