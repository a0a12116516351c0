"""A sum over kinks, followed along fixed axes.

Along a line, every row's distance to its kink changes at a fixed rate. So a step costs one number
for each row, and not p. Only the kinks near a frame are followed, and each axis reads only the run
of them that it moves: for a category's own coefficient, the rows of that category.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, norms
from pymc_quantile.engine.compiled import compiled, lean
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.kernels.kinks import Kinks

NEAR = 3.0  # In SDs of the row's own fitted value.
STILL = 1e-9  # A rate that is this share of the row's largest is rounding error.
CACHED = 500_000  # Kinks times totals.
WORD = 8  # Runs start and stop at multiples of this, so that flags can be read as whole words.


class Lines(NamedTuple):
    """The kinks of all levels in one row of m, each level's together."""

    past: Array  # (m,): how far the kinks' centre is past each, which is zero or less
    rate: Array  # (d, m), in single precision, since reading it is most of the work
    run: Array  # (d, L, 2): the start and stop of the kinks that an axis moves
    jump: Array  # (m,)
    normal: Array  # (m, p)

    @classmethod
    def of(
        cls, kinks: Kinks, frames: list[Gaussian], axes: Array, carried: Array | None = None
    ) -> Lines:
        """Of the kinks near each level's frame. `axes` (d, L, p) holds what a unit step adds.

        `carried` (L, q, m) takes the place of the kinks' normals in the result.
        """
        vectors = kinks.normal if carried is None else carried
        levels = [_near(kinks, j, frame, axes[:, j], vectors[j]) for j, frame in enumerate(frames)]
        past, rate, run, jump, normal = zip(*levels, strict=True)
        first = np.cumsum([0, *map(len, past)])[:-1, None]
        runs = np.stack(run, axis=1) + first
        rates, normals = np.hstack(rate).astype(np.float32, "C"), np.vstack(normal).copy("C")
        return cls(np.hstack(past), rates, runs.astype(np.uintp), np.hstack(jump), normals)


def _near(kinks: Kinks, level: int, frame: Gaussian, axes: Array, carried: Array) -> Lines:
    """One level's, in the order of the first axis that moves each."""
    key, normal, gap = kinks.key[level], kinks.normal[level], kinks.gap[level]
    past = (frame.mean - kinks.centre[level]) @ normal - gap
    sd = norms(frame.scale.T @ normal)
    near = np.flatnonzero((key < NEAR) | (past > -NEAR * sd))
    rate = axes @ normal[:, near]
    moved = np.abs(rate) > STILL * np.abs(rate).max(axis=0, initial=0)
    order = np.argsort(moved.argmax(axis=0), kind="stable")

    def arranged(values: Array) -> Array:
        padding = np.zeros((*values.shape[:-1], WORD - len(near) % WORD), values.dtype)
        return np.concatenate([values[..., order], padding], axis=-1)

    rate, moved = arranged(rate * moved), arranged(moved)
    words = moved.reshape(len(axes), -1, WORD).any(axis=2)
    run = np.column_stack([words.argmax(axis=1), words.shape[1] - words[:, ::-1].argmax(axis=1)])
    run *= WORD * words.any(axis=1, keepdims=True)
    jump, normal = arranged(kinks.jump[level, near]), arranged(carried[:, near]).T
    return Lines(arranged(-gap[near]), rate, run, jump, normal)


class LossTally(NamedTuple):
    """Follows each level's sum, as `kinks.change` gives it."""

    lines: Lines
    first: Array  # (L,): the totals at the kinks' centre
    drift: Array  # (d, L): its rate along each axis, where no kink is passed

    @classmethod
    def of(cls, kinks: Kinks, frames: list[Gaussian], axes: Array) -> LossTally:
        drift = np.ascontiguousarray((axes * kinks.gradient).sum(axis=2))
        return cls(Lines.of(kinks, frames, axes), np.zeros(len(frames)), drift)

    @compiled
    def add(self, totals: Array, past: Array, axis: int, t: float, scratch: Scratch) -> None:
        """Add to `totals` the effect of a step t along an axis, from where `past` is."""
        rate, jump, run = self.lines.rate, self.lines.jump, self.lines.run
        for level in range(len(totals)):
            total = t * self.drift[axis, level]
            for i in range(run[axis, level, 0], run[axis, level, 1]):
                before, after = past[i], past[i] + t * rate[axis, i]
                total += jump[i] * ((after if after > 0 else 0.0) - (before if before > 0 else 0.0))
            totals[level] += total


class ScoreTally(NamedTuple):
    """Follows a linear map of the sum's gradient, which changes only at a kink."""

    lines: Lines
    first: Array  # (k,)
    effect: Array  # (L, p, k): that of each entry of the gradient
    of_kink: Array  # (m, k): that of passing each kink. It is empty if it would be too large.

    @classmethod
    def of(cls, kinks: Kinks, frames: list[Gaussian], axes: Array, matrix: Array) -> ScoreTally:
        return cls.along(Lines.of(kinks, frames, axes), kinks.gradient, matrix)

    @classmethod
    def along(cls, lines: Lines, gradient: Array, matrix: Array) -> ScoreTally:
        """Given the `gradient` (L, p) at the kinks' centre."""
        effect, size = matrix.T.reshape(*gradient.shape, -1).copy(), len(matrix)
        of_kink = np.zeros((len(lines.jump) if lines.jump.size * size < CACHED else 0, size))
        for own, runs in zip(effect, lines.run.swapaxes(0, 1), strict=True):
            kinks = slice(runs[:, 0].min(), min(runs[:, 1].max(), len(of_kink)))
            of_kink[kinks] = lines.jump[kinks, None] * lines.normal[kinks] @ own
        return cls(lines, matrix @ gradient.ravel(), effect, of_kink.astype(np.float32))

    @compiled
    def add(self, totals: Array, past: Array, axis: int, t: float, scratch: Scratch) -> None:
        """Likewise."""
        lines, gradient = self.lines, scratch.gradient
        for level in range(len(self.effect)):
            start, stop = lines.run[axis, level, 0], lines.run[axis, level, 1]
            if start == stop:
                continue
            count = _crossings(lines.rate, past, axis, t, start, stop, scratch)
            if len(self.of_kink):
                for c in range(count):
                    i = scratch.crossed[c]
                    sign = -1.0 if past[i] > 0 else 1.0
                    for j in range(len(totals)):
                        totals[j] += sign * self.of_kink[i, j]
                continue
            for k in range(len(gradient)):
                gradient[k] = 0
            for c in range(count):
                i = scratch.crossed[c]
                jump = -lines.jump[i] if past[i] > 0 else lines.jump[i]
                for k in range(len(gradient)):
                    gradient[k] += jump * lines.normal[i, k]
            for k in range(len(gradient)):
                change = gradient[k]
                for j in range(len(totals)):
                    totals[j] += change * self.effect[level, k, j]


class Scratch(NamedTuple):
    """One chain's working space."""

    flags: Array  # (m,) of bytes
    words: Array  # The same memory, a word at a time.
    crossed: Array  # (m + 1,)
    gradient: Array  # (p,)

    @classmethod
    def for_lines(cls, lines: Lines) -> Scratch:
        count, terms = lines.normal.shape
        flags = np.zeros(count, np.uint8)
        return cls(flags, flags.view(np.uint64), np.zeros(count + 1, np.uintp), np.zeros(terms))


@lean
def _crossings(
    rate: Array, past: Array, axis: int, t: float, start: int, stop: int, scratch: Scratch
) -> int:
    """List the kinks that a step crosses, and count them. Few do, so flags are skipped by words."""
    flags, words, crossed, _ = scratch
    for i in range(start, stop):
        flags[i] = (past[i] > 0) != (past[i] + t * rate[axis, i] > 0)
    count, size = np.uintp(0), np.uintp(WORD)
    for word in range(start // size, stop // size):
        if words[word]:
            for byte in range(size):
                crossed[count] = word * size + byte
                count += flags[word * size + byte]
    return int(count)


@lean
def advance(lines: Lines, past: Array, axis: int, t: float) -> None:
    """Take the step."""
    rate, run = lines.rate, lines.run
    for level in range(run.shape[1]):
        for i in range(run[axis, level, 0], run[axis, level, 1]):
            past[i] += t * rate[axis, i]
