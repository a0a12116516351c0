"""`Survey`, with which a user names the columns that describe a complex sample.

This file only checks and arranges the arguments, since there is no table yet. A PSU is a primary
sampling unit, and an fpc is a finite population correction.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import as_floats
from pymc_quantile.engine.limits import MAX_REPLICATES
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.surveys.sampling import SurveyDesign

MAX_STAGES = 4  # A longer list for psu= or fpc= is read as one column, with a value for each row.


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey:
    """The design of a complex sample, for `survey=` in `ALD`, `Score` and `Tail`.

    Each argument is a column's name or an array, with no missing value. Give either `strata`,
    `psu` and `fpc`, or `replicates` and `scale`. A fit reads the named columns again in any later
    table, as in `evaluate`. It cannot do that for an argument that was an array.

    Parameters
    ----------
    weights
        Sampling weights. By default they follow from `fpc`, or else are equal.
    strata
        The labels of the strata. By default, there is only one.
    psu
        The units that were drawn first, whose labels may repeat across strata. By default, rows.
        A list has the units of each stage in turn, such as `["district", "school"]`.
    fpc
        The number of PSUs in the population of each row's stratum, or the share that was drawn.
        A list has one for each stage, and may end with one more for the rows. If it does not, the
        weights show whether rows were subsampled. A number stands for the same value in every row.
    replicates : list of columns, or a table of them
        Whole weights, like `weights`, and not factors for those.
    scale : float, or one for each replicate
        The factor for the replicates' squared deviations in the variance, such as `4 / 80` for the
        80 replicates of the US census.
    subset
        True in the rows to fit. The other rows still count in the design. In a later table, rows
        outside the subset are not predicted or scored.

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
        if len(_by_stage(self.fpc)) > len(_by_stage(self.psu)) + 1:
            raise ValueError(
                "A survey's fpc has one column for each stage in psu, and may have one more for "
                "the rows. Name the units of the other stages in psu."
            )
        if self.replicates is None:
            if self.scale is not None:
                raise ValueError("A survey's scale applies to its replicates, and it has none.")
            return
        if isinstance(self.replicates, set | frozenset) and np.ndim(self.scale):
            raise TypeError("A set has no order to match with scale. Give replicates as a list.")
        # The replicates are stored as a list, since an iterator could be read only once.
        object.__setattr__(self, "replicates", _as_replicates(self.replicates))
        has_stages = any(part is not None for part in (self.strata, self.psu, self.fpc))
        if self.weights is None or has_stages:
            raise ValueError("Replicates go with the full weights, and with no strata, psu or fpc.")
        _require_scale(self.scale, len(self.replicates))

    def __repr__(self) -> str:
        return f"Survey({self._description})"

    @property
    def _design(self) -> SurveyDesign:
        """The arguments as a design, under such keys as "psu", "psu 2" and "replicate 1"."""
        replicates = self.replicates or []
        sources = {"weights": self.weights, "strata": self.strata}
        for name, stages in (("psu", self.psu), ("fpc", self.fpc)):
            for number, source in enumerate(_by_stage(stages), 1):
                sources[name if number == 1 else f"{name} {number}"] = source
        sources["subset"] = self.subset
        sources |= {f"replicate {number}": source for number, source in enumerate(replicates, 1)}
        sources = {key: _source(key, value) for key, value in sources.items() if value is not None}
        if not replicates:
            return SurveyDesign(sources)
        scale = as_floats(self.scale, "scale") * np.ones(len(replicates))
        return SurveyDesign(sources, tuple(scale.tolist()))

    @property
    def _description(self) -> str:
        """The arguments in brief, for the printed fit."""
        names_by_kind: dict[str, list[str]] = {}
        for key, source in self._design.sources.items():
            kind = key.split()[0]
            names_by_kind.setdefault(kind, []).append(_in_brief(source))
        replicates = names_by_kind.pop("replicate", None)
        parts = [f"{kind}={' then '.join(names)}" for kind, names in names_by_kind.items()]
        if replicates:
            parts.append(f"replicates={replicates[0]} to {replicates[-1]}")
        return ", ".join(parts) or "a simple random sample"


def require_alone(survey: Any, arguments: Mapping[str, Any]) -> None:
    """Raise unless `survey` is a `Survey`, and no other argument gives weights or dependence."""
    if not isinstance(survey, Survey):
        raise TypeError(f'survey must be such as pmq.Survey(weights="w"), and not {survey!r}.')
    for key in ("weights", "frequency", "cluster", "time"):
        if arguments.get(key) is not None:
            raise ValueError(
                f"{key}= cannot go with a survey, whose design says how rows are weighted and "
                "dependent. Give weights as the survey's weights, and clusters as its psu."
            )


def _in_brief(source: Any) -> str:
    """A column's name, a number or "an array", for the description of a survey."""
    if isinstance(source, float):
        return f"{source:g}"
    return source if isinstance(source, str) else "an array"


def _source(key: str, given: Any) -> Any:
    """One argument as a design holds it.

    A number for an fpc is its value in every row. Elsewhere, an integer is the name of a column.
    """
    if key.startswith("fpc") and isinstance(given, Real):
        return float(given)
    return str(given) if type(given) is int else given


def _by_stage(given: Any) -> list[Any]:
    """The argument `psu=` or `fpc=`, as a list with an entry for each stage."""
    if isinstance(given, pd.DataFrame):
        return [column for _, column in given.items()]
    if isinstance(given, list | tuple) and len(given) <= MAX_STAGES:
        return list(given)
    return [] if given is None else [given]


def _as_replicates(given: Any) -> list[Any]:
    """Check the argument `replicates=`, and return it as a list of names or of columns."""
    if isinstance(given, pd.DataFrame | Mapping):
        replicates = [column for _, column in given.items()]
    elif isinstance(given, set | frozenset):
        replicates = sorted(given)
    elif isinstance(given, str) or not np.iterable(given):
        replicates = [given]
    else:
        replicates = list(given.T if isinstance(given, np.ndarray) else given)

    if len(replicates) < 2:
        raise TypeError("replicates must be a list of two or more columns.")
    if len(replicates) > MAX_REPLICATES:
        raise ValueError(
            f"A survey may have up to {MAX_REPLICATES:,} replicates, not {len(replicates):,}."
        )
    name_counts = Counter(name for name in replicates if isinstance(name, str))
    repeated = [name for name, count in name_counts.items() if count > 1]
    if repeated:
        raise ValueError(f"replicates names {listing(repeated)} more than once.")
    return replicates


def _require_scale(given: Any, replicate_count: int) -> None:
    """Raise unless `scale=` is a positive number, or has one value for each replicate."""
    if given is None:
        raise ValueError(
            "Replicate weights need a scale, which the survey's documentation gives. For R "
            "replicates it is 1 / R for half-samples, 1 / (R (1 - k)**2) with Fay's k, "
            "(R - 1) / R for a jackknife, 4 / R for successive differences, and 1 / (R - 1) "
            "for a bootstrap."
        )
    scale = as_floats(given, "scale")
    is_positive = scale.any() and np.isfinite(scale).all() and scale.min() >= 0
    if scale.shape not in {(), (replicate_count,)} or not is_positive:
        raise ValueError("scale must be a positive number, or one for each replicate.")
