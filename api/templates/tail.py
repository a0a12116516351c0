"""The `Tail` template."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_quantile.engine.arrays import Array, probability
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.levels import DIGITS
from pymc_quantile.engine.limits import require_few_coefficients
from pymc_quantile.engine.reduction.source import InMemory
from pymc_quantile.engine.surveys.survey import Survey
from pymc_quantile.models.priors.families import Flat, as_priors
from pymc_quantile.models.tail.exceedances import side_of
from pymc_quantile.results.excess import require_beyond
from pymc_quantile.stages.method import Method
from pymc_quantile.stages.path import Setup
from pymc_quantile.stages.samplers import ADA_IS, COORDINATE, DRAM, Samplers
from pymc_quantile.stages.table import InMemoryTable, Table
from pymc_quantile.stages.tails import Extrapolated
from pymc_quantile.stages.ties import HeldByHeap
from pymc_quantile.templates.ald import ALDMethod
from pymc_quantile.templates.template import Template

ROOTS, PER_TERM, MOST_SHARE = 3.0, 10, 0.25  # Of the default number of excesses.
CHECKABLE = 60  # The fewest excesses over a moved threshold. Fewer would pass for lack of power.


class Tail(Template):
    """Levels near the end of the data or beyond it, from a Pareto law for the tail.

    `ALD` fits a milder level, the threshold. The excess over that has a generalised Pareto law,
    with a scale that is linear in the terms and one shape. Estimates are about the posterior
    median, and intervals are its percentiles, which are skewed.

    The fit predicts any level beyond the threshold, and its `idata` also holds
    `threshold`, `scale` and `shape`.

    Parameters
    ----------
    formula, data, prior, resolution, missing, collinear, weights, frequency, cluster, time, survey
        As for `ALD`, but with an intercept, and without groups or smooths. A prior applies to the
        coefficients at `quantiles`, and cannot be a shrinkage prior.
    quantiles : float or list of floats
        All in the upper tail, or all in the lower.
    threshold : float, optional
        A level, such as 0.95 or 0.05. By default it leaves `3 sqrt(rows)` rows beyond it, or ten
        for each term if that is more, but at most a quarter of them. If those are plainly not
        Pareto, it moves out until they are.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> x = rng.uniform(0, 2, 2000)
    >>> fit = pmq.Tail("y ~ x", {"x": x, "y": (1 + x) * rng.standard_t(4, 2000)}, 0.9999).fit()
    >>> fit.predict({"x": 1}, quantiles=[0.999, 0.99999])

    References
    ----------
    Davison and Smith (1990). Models for exceedances over high thresholds. Journal of the Royal
    Statistical Society B 52.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        quantiles: Any,
        *,
        threshold: float | None = None,
        prior: Any = None,
        resolution: float | None = None,
        missing: str = "drop",
        collinear: str = "raise",
        weights: Any = None,
        frequency: Any = None,
        cluster: Any = None,
        time: Any = None,
        survey: Survey | None = None,
    ) -> None:
        if isinstance(threshold, int | float | np.number) and not 0 < threshold < 1:
            raise ValueError(
                f"threshold must be a level such as 0.95, and not {threshold}. For a value of the "
                "response, pass the share of rows that are at or below it."
            )
        level = None if threshold is None else round(probability(threshold, "threshold"), DIGITS)
        method = TailMethod(
            priors=as_priors(prior),
            resolution=resolution,
            sigma=None,
            sampled=False,
            threshold=level,
        )
        per_row = {"weights": weights, "frequency": frequency, "cluster": cluster, "time": time}
        super().__init__(
            method, formula, data, quantiles, missing, collinear, survey=survey, **per_row
        )


class ThresholdMethod(ALDMethod):
    """The fit at the threshold. The excesses over it need a response that is continuous there."""

    estimates_classically = False
    takes_limits = False


@dataclass(frozen=True, eq=False, kw_only=True)
class TailMethod(ALDMethod):
    threshold: float | None

    title = "Tail"
    estimates_classically = False
    efficiency = 0.25

    def samplers(self, *_: Any) -> Samplers:
        """Those of the threshold."""
        return Samplers(suitable=[ADA_IS, DRAM, COORDINATE], automatic=[ADA_IS, COORDINATE])

    def arranged(self, table: Table, prepare: Callable[[Method, Table], Setup]) -> Extrapolated:
        assert isinstance(table, InMemoryTable)
        require_few_coefficients(max(len(table.tau), 2), len(table.rows.basis.terms))
        usual = self._clear_of_heaps(self._level(table.rows, table.tau), table, prepare)
        if self.threshold is None and usual.misfit:
            for level in _farther_levels(usual.level, table.rows, table.tau):
                with suppress(ValueError):  # A heap or a bound may leave no rows beyond it.
                    if not (moved := self._at_threshold(level, table, prepare)).misfit:
                        return replace(moved, moved_from=usual.level)
        return usual

    def _clear_of_heaps(
        self, level: float, table: InMemoryTable, prepare: Callable[[Method, Table], Setup]
    ) -> Extrapolated:
        """At this threshold; or if a heap holds the default one, at the first that is beyond it."""
        farther = _farther_levels(level, table.rows, table.tau) if self.threshold is None else ()
        for candidate in (level, *farther):
            with suppress(HeldByHeap):
                return self._at_threshold(candidate, table, prepare)
        raise ValueError(
            f"A heap of equal responses holds the threshold, at level {level:.4g}. Pass a "
            "threshold= beyond the heap. If too few rows lie there, use ALD."
        )

    def _at_threshold(
        self, level: float, table: InMemoryTable, prepare: Callable[[Method, Table], Setup]
    ) -> Extrapolated:
        plain = ThresholdMethod(
            priors=[Flat()], resolution=self.resolution, sigma=None, sampled=False
        )
        body = prepare(plain, table._replace(tau=np.array([level])))
        assert body.in_memory is not None
        _, rows = body.prior, replace(body.in_memory, tau=table.tau)
        return Extrapolated(
            self, table._replace(ties=body.table.ties), body.rounding, InMemory(rows), rows, body
        )

    def _level(self, rows: Data, tau: Array) -> float:
        if not (tau[0] > 0.5 or tau[-1] < 0.5):
            raise ValueError(
                "quantiles must all lie in one tail: above 0.5, or below it. Fit each tail on its "
                "own."
            )
        level = self.threshold
        if level is None:
            count = _effective_rows(rows)
            beyond = max(ROOTS * np.sqrt(count), PER_TERM * len(rows.basis.terms))
            share = float(f"{min(beyond / count, MOST_SHARE):.2g}")
            level = round(1 - share if tau[0] > 0.5 else share, DIGITS)
        if level == 0.5 or side_of(level) != side_of(tau[0]):
            example = 0.95 if tau[0] > 0.5 else 0.05
            raise ValueError(
                f"threshold must lie in the same tail as quantiles, as {example} does."
            )
        require_beyond(tau, level)
        return level


def _effective_rows(rows: Data) -> float:
    return float(rows.weights.sum() ** 2 / (rows.weights**2 / rows.frequency).sum())


def _farther_levels(level: float, rows: Data, tau: Array) -> Iterator[float]:
    """Thresholds that each halve the excesses, while enough remain and every level is beyond."""
    fewest = max(CHECKABLE, PER_TERM * len(rows.basis.terms))
    least = max(fewest / _effective_rows(rows), np.minimum(tau, 1 - tau).max())
    share = min(level, 1 - level)
    while (share := float(f"{share / 2:.2g}")) >= least:
        yield round(1 - share if level > 0.5 else share, DIGITS)
