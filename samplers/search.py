"""Find where a density's mass lies and how it is shaped, from a poor start and in any units.

The search keeps a *frame*, which is a normal approximation to the density. It slice-samples along
the frame's axes, with brackets that grow and shrink to any scale, and refits the frame to its own
path. It needs no gradient and no mode, so it copes with kinks, hard bounds and funnels. It is not a
valid Markov chain, and serves only to start one.
"""

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import Density
from pymc_quantile.engine.gaussian import Gaussian, triangular_root

MAX_ROUNDS = 25
# A bracket may double this many times before the density counts as improper. It may also shrink
# this many times before the search stays where it is.
MAX_BRACKET_CHANGES = 200
# The frame has settled when a round changes no SD by more than this factor.
SETTLED_SD_RATIO = 2.5
# A start that keeps the constraints is looked for at this many points, out to this many SDs.
SUPPORT_TRIALS = 30_000
MAX_TRIAL_RADIUS = 1e4


def point_in_support(density: Density, frame: Gaussian, rng: np.random.Generator) -> Array:
    """A point at which the density is positive, from random trials ever farther from a frame.

    It serves where a constraint excludes the frame's mean.
    """
    for radius in np.geomspace(1, MAX_TRIAL_RADIUS, SUPPORT_TRIALS):
        point = frame.colour(radius * rng.standard_normal(len(frame.mean)))
        if np.isfinite(density.log_density(point)):
            return point
    raise ValueError(
        "The model's log density is not finite at its start, nor at any point that was tried near "
        "it. If a constraint is narrow, state it as a bounded prior, or give the variable an "
        "initval that keeps it. Otherwise see model.debug()."
    )


def locate(density: Density, frame: Gaussian, rng: np.random.Generator) -> Gaussian:
    """Roughly the density's mean and covariance. The density must be positive at `frame.mean`."""
    point = frame.mean
    if not np.isfinite(density.log_density(point)):
        raise ValueError("The model's log density is not finite at its start. See model.debug().")
    sweeps = 40 + 4 * len(point)
    for _ in range(MAX_ROUNDS):
        path, widths = _sweep(density, point, frame.scale, sweeps, rng)
        late = path[sweeps // 3 :]
        path_spread = (late - late.mean(axis=0)).T / np.sqrt(len(late))
        # The brackets set a floor, for the directions in which a short path happens to be thin.
        spread = np.hstack([path_spread, np.diag(widths / 12)])

        point = point + frame.scale @ path[-1]
        centre = point + frame.scale @ (late.mean(axis=0) - path[-1])
        frame = Gaussian(centre, triangular_root(frame.scale @ spread))
        sd_ratios = np.linalg.svd(spread, compute_uv=False)
        if np.abs(np.log(sd_ratios)).max() < np.log(SETTLED_SD_RATIO):
            break
    # The density may be zero at the mean of the path, but it is positive at the path's last point.
    return frame if np.isfinite(density.log_density(frame.mean)) else frame._replace(mean=point)


def _sweep(
    density: Density, origin: Array, scale: Array, sweeps: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Slice-sample from `origin` along each column of `scale` in turn, `sweeps` times over.

    Returns the position u after each sweep, for the point `origin + scale @ u`, and the width to
    which the bracket on each axis has adapted.
    """
    u = np.zeros(len(origin))
    widths = np.full(len(origin), 3.0)
    point = origin
    log_density = density.log_density(origin)
    path = []
    for _ in range(sweeps):
        for axis, direction in enumerate(scale.T):
            t, log_density = _slice_step(density, point, log_density, direction * widths[axis], rng)
            u[axis] += t * widths[axis]
            point = point + direction * (t * widths[axis])
            # A long step widens the bracket, and a tiny one narrows it sharply.
            widths[axis] *= 0.7 + abs(t) if abs(t) > 0.02 else 0.3
        path.append(u.copy())
    return np.array(path), widths


def _slice_step(
    density: Density, point: Array, log_density: float, step: Array, rng: np.random.Generator
) -> tuple[float, float]:
    """One slice-sampling move, to `point + t * step`. Returns t and the log density there."""
    slice_height = log_density - rng.standard_exponential()
    bracket = []
    for end in (-0.6, 0.6):
        while density.log_density(point + end * step) > slice_height:
            end *= 2
            if abs(end) > 2.0**MAX_BRACKET_CHANGES or np.abs(end * step).max() > 1e150:
                raise ValueError(
                    "The posterior does not fall off in some direction, so it is improper. "
                    "Give every variable a proper prior."
                )
        bracket.append(end)

    low, high = bracket
    for _ in range(MAX_BRACKET_CHANGES):
        t = rng.uniform(low, high)
        value = density.log_density(point + t * step)
        if value > slice_height:
            return t, value
        if t > 0:
            high = t
        else:
            low = t
    return 0.0, log_density
