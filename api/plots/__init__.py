"""The figures of coefficients, quantile curves, predictive densities and calibration.

matplotlib is slow to import, so it is imported only when a figure is drawn.
"""
