"""What every model stands on. This folder itself has the ground: arrays, threads and the loss.

In shapes, n counts rows, p terms and L levels. `gamma` is `beta` in the orthonormal `Basis`.
"""
