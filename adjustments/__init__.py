"""From a posterior's draws to valid intervals, and the reasons not to trust them.

`adjust` is the public face: InferenceData in, InferenceData out.
"""
