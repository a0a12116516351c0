"""The step that chooses how smooth each curve is and weights the rows for it, with its checks."""
