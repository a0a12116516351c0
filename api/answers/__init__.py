"""Answers in the user's terms, computed from a fit: own units, intervals, effects and tests."""
