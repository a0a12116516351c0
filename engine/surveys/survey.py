"""`Survey`: the columns that describe a complex sample, and what they say of its rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, as_floats
from pymc_quantile.engine.data.frame import Sampled
from pymc_quantile.engine.data.validation import as_weights
from pymc_quantile.engine.limits import MAX_REPLICATES
from pymc_quantile.engine.surveys.replicates import Replicated
from pymc_quantile.engine.surveys.strata import Stratified
from pymc_quantile.engine.tables import labels, table
from pymc_quantile.engine.wording import listing

ALIKE = 1.5  # The factor within which the replicates' mean total lies of the full weights'.


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey:
    """The design of a complex sample, for `survey=` in `ALD`, `Score` and `Tail`.

    Each argument is a column's name or an array, with no missing value. Give either `strata`,
    `psu` and `fpc`, or `replicates` and `scale`.

    Parameters
    ----------
    weights
        Sampling weights. By default they follow from `fpc`, or else are equal.
    strata
    psu
        The units that were drawn first, whose labels may repeat across strata. By default, rows.
    fpc
        The number of PSUs in the population of each row's stratum, or the share that was drawn.
    replicates : list of columns, or a table of them
        Whole weights, like `weights`, and not factors for those.
    scale : float, or one for each replicate
        What multiplies their squared deviations, such as `4 / 80` for the 80 of the US census.
    subset
        True in the rows to fit. The others still count in the design.

    Examples
    --------
    >>> rng, rows = np.random.default_rng(1), np.arange(600)
    >>> data = {"y": rng.normal(size=600), "area": rows // 20, "unit": rows % 2, "w": 1 + rows % 3}
    >>> design = pmq.Survey(weights="w", strata="area", psu="unit")
    >>> fit = pmq.ALD("y ~ 1", data, survey=design).fit()
    """

    weights: Any = None
    strata: Any = None
    psu: Any = None
    fpc: Any = None
    replicates: Any = None
    scale: Any = None
    subset: Any = None

    def __post_init__(self) -> None:
        if self.replicates is None:
            if self.scale is not None:
                raise ValueError("A survey's scale applies to its replicates, and it has none.")
            return
        if isinstance(self.replicates, str) or len(self._replicates) < 2:
            raise TypeError("replicates must be a list of two or more columns.")
        if (count := len(self._replicates)) > MAX_REPLICATES:
            raise ValueError(
                f"A survey may have up to {MAX_REPLICATES:,} replicates, not {count:,}."
            )
        if self.weights is None or self._columns.keys() & {"strata", "psu", "fpc"}:
            raise ValueError("Replicates go with the full weights, and with no strata, psu or fpc.")
        if self.scale is None:
            raise ValueError(
                "Replicate weights need a scale, which the survey's documentation gives. For R "
                "replicates it is 1 / R for half-samples, 1 / (R (1 - k)**2) with Fay's k, "
                "(R - 1) / R for a jackknife, 4 / R for successive differences, and 1 / (R - 1) "
                "for a bootstrap."
            )
        scale = as_floats(self.scale, "scale")
        if (
            scale.shape not in {(), (count,)}
            or not (scale.any() and np.isfinite(scale).all())
            or (scale.min() < 0)
        ):
            raise ValueError("scale must be a positive number, or one for each replicate.")

    def __repr__(self) -> str:
        return f"Survey({self._description})"

    @property
    def _columns(self) -> dict[str, Any]:
        given = {key: getattr(self, key) for key in ("weights", "strata", "psu", "fpc", "subset")}
        given |= {f"replicate {k + 1}": each for k, each in enumerate(self._replicates)}
        return {key: column for key, column in given.items() if column is not None}

    @property
    def _replicates(self) -> list[Any]:
        given: Any = [] if self.replicates is None else self.replicates
        if isinstance(given, pd.DataFrame):
            return [column for _, column in given.items()]
        return list(given.T if getattr(given, "ndim", 1) == 2 else given)

    @property
    def _description(self) -> str:
        named = {k: v if isinstance(v, str) else "an array" for k, v in self._columns.items()}
        parts = [f"{key}={name}" for key, name in named.items() if "replicate" not in key]
        if count := len(self._replicates):
            parts.append(f"replicates={named['replicate 1']} to {named[f'replicate {count}']}")
        return ", ".join(parts) or "a simple random sample"

    def _read(self, frame: pd.DataFrame) -> Sampled:
        given = {key: table.per_row(frame, value, key) for key, value in self._columns.items()}
        for key, gap in table.Rows(given, len(frame)).gaps().items():
            remedy = "Fill them with False" if key == "subset" else "Fill them, or drop those rows"
            raise ValueError(
                f"The survey's {key} is missing in {gap.sum():,} rows, and a design must describe "
                f"every row. {remedy}."
            )
        within = np.asarray(given.get("subset", np.ones(len(frame), bool)))
        if not (set(pd.unique(within).tolist()) <= {0, 1} and within.any()):
            raise ValueError("The survey's subset must be true or 1 in some rows, and else false.")
        weights = (
            as_weights(given["weights"], "weights", len(frame)) if "weights" in given else None
        )
        if self._replicates:
            assert weights is not None
            design: Stratified | Replicated = self._replicated(given, weights)
        else:
            design = _stratified(given, len(frame))
            weights = 1 / design.fraction if weights is None and "fpc" in given else weights
        named = {k: v for k, v in self._columns.items() if isinstance(v, str) and " " not in k}
        unnamed = dict.fromkeys(["survey", "cluster"])
        return Sampled(weights, within.astype(bool), design, named | unnamed)

    def _replicated(self, given: Mapping[str, Any], weights: Array) -> Replicated:
        keys = [key for key in given if "replicate" in key]
        ratios, inverse = (
            np.empty((len(keys), len(weights))),
            1 / np.where(weights, weights, np.inf),
        )
        total = 0.0
        for ratio, key in zip(ratios, keys, strict=True):
            own = as_floats(given[key], key)
            np.multiply(own - weights, inverse, out=ratio)
            total += own.sum() / len(keys) / weights.sum()
        if not 1 / ALIKE < total < ALIKE:
            raise ValueError(
                f"The replicates add up to {total:.3g} times the full weights. They must be whole "
                "weights too: if they are factors, multiply each by the full weights."
            )
        if not ratios.any():
            raise ValueError("The replicates all equal the full weights, so they show no variance.")
        return Replicated.of_ratios(ratios, as_floats(self.scale, "scale") * np.ones(len(keys)))


def require_alone(survey: Any, arguments: Mapping[str, Any]) -> None:
    if not isinstance(survey, Survey):
        raise TypeError(f'survey must be such as pmq.Survey(weights="w"), and not {survey!r}.')
    for key in ("weights", "frequency", "cluster", "time"):
        if arguments.get(key) is not None:
            raise ValueError(
                f"{key}= cannot go with a survey, whose design says how rows are weighted and "
                "dependent. Give weights as the survey's weights, and clusters as its psu."
            )


def _stratified(given: Mapping[str, Any], count: int) -> Stratified:
    stratum = labels.codes(given["strata"]) if "strata" in given else np.zeros(count, int)
    unit = labels.codes(given["psu"]) if "psu" in given else np.arange(count)
    psu, keys = pd.factorize(stratum * (unit.max() + 1) + unit, sort=True)
    psus, fraction = np.bincount(keys // (unit.max() + 1))[stratum], np.zeros(count)
    if "fpc" in given:
        fpc = as_weights(given["fpc"], "fpc", count)
        lowest, highest = pd.Series(fpc).groupby(stratum).agg(["min", "max"]).to_numpy().T
        if not np.allclose(lowest, highest):
            raise ValueError("The survey's fpc must be the same throughout each stratum.")
        fraction = fpc if fpc.max() <= 1 else psus / fpc.clip(1e-300)
        if (wrong := (fraction > 1) | (fpc == 0)).any():
            raise ValueError(
                f"The survey's fpc is {listing(np.unique(fpc[wrong]))} in a stratum that has more "
                "PSUs than that. It must be their number in the population, or the share drawn."
            )
        if fraction.min() == 1:
            raise ValueError("By its fpc, the survey is a census, which has no sampling error.")
    return Stratified(cluster=psu, stratum=stratum, psus=psus, fraction=fraction)
