"""The methods of a `Fit`, by subject. Each class extends the one before it.

estimates -> predictions -> figures -> Fit
"""
