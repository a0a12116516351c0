"""The working likelihoods of Bayesian quantile regression, and their priors.

A quantile regression does not say how the response is distributed, so it has no true likelihood.
A *working likelihood* stands in for one. Each of the five papers has its file or folder here.

======================  ==============================================  =========================
file                    what it holds                                   source
======================  ==============================================  =========================
`ald.py`                the asymmetric Laplace (ALD) likelihood         Yang, Wang and He (2016)
`score.py`              the score likelihood                            Wu and Narisetty (2021)
`joint.py`              the joint ALD, which pools levels in one tail   Hu et al. (2021)
`lid/`                  the linearly interpolated density (LID)         Feng, Chen and He (2015)
`priors/shrinkage.py`   priors that shrink coefficients toward zero     Li and He (2021)
======================  ==============================================  =========================

The other files serve or vary those five.

- `censored.py` has what known censoring limits change in the ALD and score likelihoods.
- `quantile.py` has the ALD for a quantile that is any tensor, and not only `X @ beta`.
- `density_weights.py` has the weights of `efficient=True`: each row's density at its quantile.
- `priors/` also has the flat, normal and lasso priors, and the density to which all priors reduce.
- `contract/` says what a likelihood must supply, and builds its posterior and PyMC potential.

To add a likelihood, subclass `Likelihood` of `contract/likelihood.py`. `ald.py` is the simplest
example.
"""
