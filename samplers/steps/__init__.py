"""The samplers for users' own PyMC models.

- `tuned.py` has the step methods `DRAM` and `AdaIS`, and `sample_model.py` has `sample_ada_is`.
  They evaluate the model through `model_density.py`, which makes it a log density of one vector.
- `gibbs.py` has the step method `ALDGibbs`, and `lid.py` has `LIDMetropolis`. They need the prior
  in closed form, which `known_prior.py` reads from the model.
"""
