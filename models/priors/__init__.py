"""The priors that models such as `ALD` and `Score` take as `prior=`.

- `families.py` has the flat, normal and lasso priors.
- `shrinkage.py` has the adaptive lasso and the clipped absolute prior of Li and He.
- `penalty.py` has `Penalty`. Every prior reduces to one, so samplers need to know no other density.
"""
