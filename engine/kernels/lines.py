"""Update the check loss, or its gradient, as a sampler moves along one fixed axis at a time.

The loss is piecewise linear, with a *kink* wherever the fit passes through a response. At a kink
its gradient changes by `jump * normal`, where `normal` is the row of the design, with a sign.

Along an axis, the distance to every kink changes at a fixed rate. So a step costs one number for
each row, and not one for each of its terms. Only the kinks near a *frame*, a normal approximation
to the posterior, are followed. Each axis reads only the run of them that it moves: for a category's
own coefficient, those are the rows of that category.

A *tally* keeps running totals, from which a likelihood can be computed, up to date along the way.
It starts from a `Kinks`, which lists each level's kinks by their distance from a centre, and holds
the loss's gradient at that centre. In shapes, d counts axes, m kinks, p terms, L quantile levels
and k totals.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, norms
from pymc_quantile.engine.compiled import compiled, lean
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.kernels.kinks import Kinks

# A kink is followed if it lies within this many SDs of the row's fitted value.
NEAR = 3.0
# To miss a kink is to miss a jump in the score likelihood, and more axes cross more kinks. So past
# this many axes its tally reaches farther, by the log of their ratio to it, but by at most one SD.
MAX_AXES_AT_NEAR = 75
# A rate below this share of the kink's largest rate is rounding error, and is set to zero.
NEGLIGIBLE_RATE = 1e-9
# The effect of each kink on each total is stored if there are fewer such effects than this.
MAX_STORED_EFFECTS = 4_000_000
# Runs start and stop at multiples of this, so that one-byte flags can be read as 64-bit words.
WORD = 8


class Lines(NamedTuple):
    """The kinks that are followed, one level after another, and how each axis moves them."""

    past: Array  # (m,): how far the centre of the `Kinks` is past each kink, which is zero or less
    rate: Array  # (d, m): what a unit step adds to `past`, in single precision to read it sooner
    run: Array  # (d, L, 2): the start and stop of the kinks that an axis moves at each level
    jump: Array  # (m,)
    normal: Array  # (m, p)

    @classmethod
    def of(
        cls,
        kinks: Kinks,
        frames: list[Gaussian],
        axes: Array,
        carried: Array | None = None,
        extra_reach: float = 0,
    ) -> Lines:
        """Follow the kinks near each level's frame along some axes.

        `axes` (d, L, p) holds what a unit step on each axis adds to each level's coefficients. If
        `carried` (L, q, m) is given, its vectors are stored in place of the kinks' normals, as when
        a score is made of q instruments. Kinks are followed up to `extra_reach` SDs beyond `NEAR`.
        """
        vectors = kinks.normal if carried is None else carried
        levels = [
            _lines_of_level(kinks, j, frame, axes[:, j], vectors[j], NEAR + extra_reach)
            for j, frame in enumerate(frames)
        ]
        past, rate, run, jump, normal = zip(*levels, strict=True)
        level_starts = np.cumsum([0, *map(len, past)])[:-1, None]
        return cls(
            past=np.hstack(past),
            rate=np.hstack(rate).astype(np.float32, "C"),
            run=(np.stack(run, axis=1) + level_starts).astype(np.uintp),
            jump=np.hstack(jump),
            normal=np.vstack(normal).copy("C"),
        )


def _lines_of_level(
    kinks: Kinks, level: int, frame: Gaussian, axes: Array, carried: Array, reach: float
) -> Lines:
    """One level's near kinks. They are sorted by the first axis that moves each, to form runs."""
    normal = kinks.normal[level]
    gap = kinks.gap[level]
    past_at_mean = (frame.mean - kinks.centre[level]) @ normal - gap
    sd = norms(frame.scale.T @ normal)
    near = np.flatnonzero((kinks.key[level] < reach) | (past_at_mean > -reach * sd))
    rate = axes @ normal[:, near]
    is_moved = np.abs(rate) > NEGLIGIBLE_RATE * np.abs(rate).max(axis=0, initial=0)
    order = np.argsort(is_moved.argmax(axis=0), kind="stable")

    def sorted_and_padded(values: Array) -> Array:
        padding = np.zeros((*values.shape[:-1], WORD - len(near) % WORD), values.dtype)
        return np.concatenate([values[..., order], padding], axis=-1)

    rate = sorted_and_padded(rate * is_moved)
    word_is_moved = sorted_and_padded(is_moved).reshape(len(axes), -1, WORD).any(axis=2)
    start_word = word_is_moved.argmax(axis=1)
    stop_word = word_is_moved.shape[1] - word_is_moved[:, ::-1].argmax(axis=1)
    run = WORD * np.column_stack([start_word, stop_word])
    run[~word_is_moved.any(axis=1)] = 0
    return Lines(
        past=sorted_and_padded(-gap[near]),
        rate=rate,
        run=run,
        jump=sorted_and_padded(kinks.jump[level, near]),
        normal=sorted_and_padded(carried[:, near]).T,
    )


def nonzero_runs(rates: Array) -> Array:
    """The start and stop of the run in each row that holds all its rates but negligible ones.

    (rows, k) -> (rows, 2). A row of zeros has an empty run.
    """
    counts = np.abs(rates) > NEGLIGIBLE_RATE * np.abs(rates).max(axis=1, keepdims=True, initial=0)
    start = np.sum(counts.cumsum(axis=1) == 0, axis=1)
    stop = np.sum(counts[:, ::-1].cumsum(axis=1) > 0, axis=1)
    return np.column_stack([np.minimum(start, stop), stop])


class LossTally(NamedTuple):
    """A tally whose totals are each level's loss, less its value at the centre of the `Kinks`."""

    lines: Lines
    first: Array  # (L,): the totals at the kinks' centre
    drift: Array  # (d, L): the totals' slope along each axis, before any kink is passed

    @classmethod
    def of(cls, kinks: Kinks, frames: list[Gaussian], axes: Array) -> LossTally:
        drift = np.ascontiguousarray((axes * kinks.gradient).sum(axis=2))
        return cls(Lines.of(kinks, frames, axes), np.zeros(len(frames)), drift)

    @compiled
    def add(self, totals: Array, past: Array, axis: int, t: float, scratch: Scratch) -> None:
        """Add to `totals` the change in loss from a step t along an axis.

        `past` (m,) says how far the point is past each kink before the step.
        """
        rate = self.lines.rate
        jump = self.lines.jump
        run = self.lines.run
        for level in range(len(totals)):
            total = t * self.drift[axis, level]
            for i in range(run[axis, level, 0], run[axis, level, 1]):
                before = past[i]
                after = past[i] + t * rate[axis, i]
                total += jump[i] * ((after if after > 0 else 0.0) - (before if before > 0 else 0.0))
            totals[level] += total


class ScoreTally(NamedTuple):
    """A tally whose totals are `matrix @ gradient of the loss`, which change only at a kink.

    Each level's gradient affects a *band* of w adjacent totals. With independent rows the scores of
    the levels form a Markov chain, and so w is 2 p however many levels there are.
    """

    lines: Lines
    first: Array  # (k,): the totals at the kinks' centre
    band_start: Array  # (L,)
    effect: Array  # (L, p, w): the effect on a level's band of each entry of its gradient
    of_kink: Array  # (m, w): the effect of passing each kink, or empty if that would be too large

    @classmethod
    def of(cls, kinks: Kinks, frames: list[Gaussian], axes: Array, matrix: Array) -> ScoreTally:
        extra_reach = np.clip(np.log(len(axes) / MAX_AXES_AT_NEAR), 0, 1)
        lines = Lines.of(kinks, frames, axes, extra_reach=extra_reach)
        return cls.along(lines, kinks.gradient, matrix)

    @classmethod
    def along(cls, lines: Lines, gradient: Array, matrix: Array) -> ScoreTally:
        """The tally along given `lines`, from the `gradient` (L, p) at the kinks' centre."""
        on_all = matrix.T.reshape(*gradient.shape, -1)
        start, stop = nonzero_runs(np.abs(on_all).max(axis=1)).T
        width = (stop - start).max()
        band_start = np.minimum(start, len(matrix) - width)
        effect = np.array([on_all[j, :, at : at + width] for j, at in enumerate(band_start)])

        stores_effects = lines.jump.size * width < MAX_STORED_EFFECTS
        of_kink = np.zeros((len(lines.jump) if stores_effects else 0, width), np.float32)
        for level_effect, runs in zip(effect, lines.run.swapaxes(0, 1), strict=True):
            kinks = slice(runs[:, 0].min(), min(runs[:, 1].max(), len(of_kink)))
            of_kink[kinks] = lines.jump[kinks, None] * lines.normal[kinks] @ level_effect
        first = matrix @ gradient.ravel()
        return cls(lines, first, band_start, effect.astype(np.float32), of_kink)

    @compiled
    def add(self, totals: Array, past: Array, axis: int, t: float, scratch: Scratch) -> None:
        """Add to `totals` the effect of the kinks that a step t along an axis crosses.

        `past` (m,) says how far the point is past each kink before the step.
        """
        lines = self.lines
        gradient = scratch.gradient
        for level in range(len(self.effect)):
            start = lines.run[axis, level, 0]
            stop = lines.run[axis, level, 1]
            if start == stop:
                continue
            count = _crossings(lines.rate, past, axis, t, start, stop, scratch)
            band = totals[self.band_start[level] :]
            width = self.of_kink.shape[1]
            if len(self.of_kink):
                for c in range(count):
                    i = scratch.crossed[c]
                    sign = -1.0 if past[i] > 0 else 1.0
                    for j in range(width):
                        band[j] += sign * self.of_kink[i, j]
                continue

            # With no stored effects, the change in the gradient is summed and then transformed.
            for k in range(len(gradient)):
                gradient[k] = 0
            for c in range(count):
                i = scratch.crossed[c]
                jump = -lines.jump[i] if past[i] > 0 else lines.jump[i]
                for k in range(len(gradient)):
                    gradient[k] += jump * lines.normal[i, k]
            for k in range(len(gradient)):
                change = gradient[k]
                for j in range(width):
                    band[j] += change * self.effect[level, k, j]


class Scratch(NamedTuple):
    """Arrays that one chain reuses at every step, so that a step allocates nothing."""

    flags: Array  # (m,) bytes: whether the step crosses each kink
    words: Array  # (m / WORD,): the memory of `flags`, viewed as 64-bit words
    crossed: Array  # (m + 1,): the positions of the crossed kinks
    gradient: Array  # (p,): the change in one level's gradient

    @classmethod
    def for_lines(cls, lines: Lines) -> Scratch:
        count, terms = lines.normal.shape
        flags = np.zeros(count, np.uint8)
        return cls(flags, flags.view(np.uint64), np.zeros(count + 1, np.uintp), np.zeros(terms))


@lean
def _crossings(
    rate: Array, past: Array, axis: int, t: float, start: int, stop: int, scratch: Scratch
) -> int:
    """List in `scratch.crossed` the kinks that a step t crosses, and return their number.

    A step crosses few kinks, so the flags are scanned a word at a time and most words are skipped.
    """
    flags, words, crossed, _ = scratch
    for i in range(start, stop):
        flags[i] = (past[i] > 0) != (past[i] + t * rate[axis, i] > 0)
    count = np.uintp(0)
    size = np.uintp(WORD)
    for word in range(start // size, stop // size):
        if words[word]:
            for byte in range(size):
                crossed[count] = word * size + byte
                count += flags[word * size + byte]
    return int(count)


@lean
def advance(lines: Lines, past: Array, axis: int, t: float) -> None:
    """Update `past`, the distance past each kink, for a step t along an axis."""
    rate = lines.rate
    run = lines.run
    for level in range(run.shape[1]):
        for i in range(run[axis, level, 0], run[axis, level, 1]):
            past[i] += t * rate[axis, i]
