"""The classical estimate: the linear program that minimises the check loss.

It works on bare arrays, in an orthonormal basis.
"""
