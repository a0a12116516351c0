"""Quick sums over the rows, from which the likelihoods build their compiled log densities.

The check loss is piecewise linear, with a *kink* wherever the fit passes through a response. A
posterior draw crosses only the few kinks near the fit, so most rows need not be read.

- `kinks.py` finds those kinks, and sums the loss at one point.
- `hinges.py` sums it at many points at once, and `lines.py` updates it along one axis at a time.
- `pilot.py` fits the normal approximation to the posterior that says which kinks are near.
- `noncrossing.py` keeps the quantile levels in order, and `region.py` confines a flat prior to a
  box, for the likelihoods that level off far from the data.
"""
