"""The quantiles of a whole population, and how a treatment or a changed table would move them."""
