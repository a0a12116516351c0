"""A template fitted again and again: to resamples, to folds, and forward in time."""
