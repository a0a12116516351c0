"""Find where a density's mass lies and how it is shaped, from a poor start and in any units.

The search slice-samples along the axes of a frame, with brackets that double and halve to any
scale, and refits the frame to its own path. It needs no gradient and no mode, so it copes with
kinks, walls and funnels. It is not a valid chain, and serves only to start one.
"""

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import Density
from pymc_quantile.engine.gaussian import Gaussian, triangular_root

MAX_ROUNDS = 25
MAX_DOUBLINGS = 200
SETTLED = 2.5  # The frame has settled when a round changes no SD by more than this factor.


def locate(density: Density, frame: Gaussian, rng: np.random.Generator) -> Gaussian:
    """Roughly the density's mean and covariance. The density must be positive at `frame.mean`."""
    point, size = frame.mean, len(frame.mean)
    if not np.isfinite(density.log_density(point)):
        raise ValueError("The model's log density is not finite at its start. See model.debug().")
    sweeps = 40 + 4 * size
    for _ in range(MAX_ROUNDS):
        path, widths = _sweep(density, point, frame.scale, sweeps, rng)
        late = path[sweeps // 3 :]
        # The brackets set a floor, for the directions in which a short path happens to be thin.
        spread = np.hstack(
            [(late - late.mean(axis=0)).T / np.sqrt(len(late)), np.diag(widths / 12)]
        )
        point = point + frame.scale @ path[-1]
        centre = point + frame.scale @ (late.mean(axis=0) - path[-1])
        frame = Gaussian(centre, triangular_root(frame.scale @ spread))
        if np.abs(np.log(np.linalg.svd(spread, compute_uv=False))).max() < np.log(SETTLED):
            break
    return frame if np.isfinite(density.log_density(frame.mean)) else frame._replace(mean=point)


def _sweep(
    density: Density, origin: Array, scale: Array, sweeps: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """A path (sweeps, d) in the frame's coordinates, and the width of the slice on each axis."""
    u, widths = np.zeros(len(origin)), np.full(len(origin), 3.0)
    point, here, path = origin, density.log_density(origin), []
    for _ in range(sweeps):
        for axis, direction in enumerate(scale.T):
            t, here = _slice(density, point, here, direction * widths[axis], rng)
            u[axis] += t * widths[axis]
            point = point + direction * (t * widths[axis])
            widths[axis] *= 0.7 + abs(t) if abs(t) > 0.02 else 0.3
        path.append(u.copy())
    return np.array(path), widths


def _slice(
    density: Density, point: Array, here: float, step: Array, rng: np.random.Generator
) -> tuple[float, float]:
    """A point t of the slice along `step`, and the log density there."""
    floor, ends = here - rng.standard_exponential(), []
    for end in (-0.6, 0.6):
        while density.log_density(point + end * step) > floor:
            end *= 2
            if abs(end) > 2.0**MAX_DOUBLINGS or np.abs(end * step).max() > 1e150:
                raise ValueError(
                    "The posterior does not fall off in some direction, so it is improper. "
                    "Give every variable a proper prior."
                )
        ends.append(end)
    for _ in range(MAX_DOUBLINGS):
        t = rng.uniform(ends[0], ends[1])
        if (value := density.log_density(point + t * step)) > floor:
            return t, value
        ends[t > 0] = t
    return 0.0, here
