"""`Custom`: any PyMC model of a quantile, as a template whose fit is like any other.

The user's function `build(rows)` makes the model's variables, and returns each row's quantile.

- `template.py` has the public class.
- `columns.py` learns which columns `build` reads and how, and reads the table.
- `model.py` builds the PyMC model, and `structure.py` answers questions about its graph.
- `sampling.py` draws from the posterior, and `fitting.py` calibrates the draws or predicts a fold.
- `checks.py` says what the fit withholds.
- `fit.py` has the result, which holds `contents.py`, and whose terms come from `terms.py`.
- `new_rows.py` evaluates the model at other rows, and `predictor.py` makes predictions of that.
- `questions.py` has the subjects' effects, and simulation.
- `exports.py` lays the fit out for ArviZ, and `saving.py` for a file.
"""
