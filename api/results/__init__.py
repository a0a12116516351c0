"""`Fit`, and the answers that it gives: tables, predictions and tests.

Nothing here samples, so a loaded fit can do all that a new one can.
"""
