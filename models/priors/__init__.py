"""The priors that templates take.

Each reduces to a `Penalty`, the one density that samplers know.
"""
