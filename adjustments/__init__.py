"""Variance corrections: InferenceData in, InferenceData out. Internal, but for `adjust`."""
