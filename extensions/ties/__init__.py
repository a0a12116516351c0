"""Counts, scores and heaps: responses with many equal values."""
