"""The public models. Each validates its options, and names what sets it apart.

The work is done by `stages/`.
"""
