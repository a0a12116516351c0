"""The sandwich covariance, which gives valid intervals from an asymmetric Laplace posterior.

Begin with `covariance.py`. It has the formula of Yang, Wang and He (2016), and then each correction
that this library adds. The other files have the parts and the longer corrections.
"""
