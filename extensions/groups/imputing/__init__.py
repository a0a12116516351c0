"""The Gibbs sampler that draws the group effects from a location-scale model."""
