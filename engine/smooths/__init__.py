"""The penalised smooths that `s()` puts in a formula.

Begin with `curves.py`, which turns a smooth into columns. `engine/data/smoothness.py` chooses how
smooth each is.
"""
