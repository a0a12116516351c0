"""The path of a fit, as functions from one frozen value to the next.

Begin with `path.py`.
"""
