"""Estimates as the table of a paper."""
