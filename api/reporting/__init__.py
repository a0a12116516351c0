"""A result as text: the printed fit, its view in a notebook, and tables for a paper."""
