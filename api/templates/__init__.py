"""The public models, such as `ALD` and `Score`, which are called templates.

Each template validates its options into a `Method`, which says what sets it apart from the others.
The steps that they all share are in `fitting/`.
"""
