"""The sampling algorithms, one to a file. They work on a log density, and know nothing of formulas.

The algorithms of the papers on Bayesian quantile regression:

- `importance.py`: adaptive importance sampling, or Ada-IS (Wu and Narisetty 2021).
- `gibbs.py`: the Gibbs sampler for the asymmetric Laplace likelihood (Kozumi and Kobayashi 2011).
- `lid_moves.py`: Metropolis moves for the linearly interpolated density (Feng, Chen and He 2015).

General algorithms, most of them adapted to the check loss:

- `dram.py`: delayed rejection adaptive Metropolis (Haario, Laine, Mira and Saksman 2006).
- `coordinate.py`: quantile slice sampling (Heiner, Johnson, Christensen and Dahl 2024).
- `hamiltonian.py`: Hamiltonian Monte Carlo that bounces where quantiles would cross (Neal 2011).
- `model_hmc.py`: plain Hamiltonian Monte Carlo, for a compiled PyMC model of the user's.
- `walkers.py`: split Hamiltonian Monte Carlo (Shahbaba, Lan, Johnson and Neal 2014).
- `laplace.py`: a normal approximation, by the expectation propagation in `propagation.py`
  (Minka 2001), with its parts in `sites.py` and `thin_directions.py`.
- `blocks.py`: Metropolis within Gibbs under a PyMC prior, in the coordinates of `transport.py`,
  with the proposals of `crank_nicolson.py`.

What they share:

- `plan.py` says how many draws a sampler must make, at what cost, and what it returns.
- `chains.py` warms up and runs Markov chains, and `adaptation.py` fits a normal to their draws.
- `search.py` finds a posterior's mass from a poor start.
- `steps/` offers the algorithms for users' own PyMC models.
"""
