"""A fit as a file, and files of older formats as fits.

Nothing that a file holds is run.
"""
