"""The simulations that `calibration.py` runs, with the figures that the papers give for them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from scipy import stats

import designs
import pymc_quantile as pmq
from pymc_quantile.models.priors.shrinkage import AdaptiveLasso, ClippedAbsolute


class Study(NamedTuple):
    """A simulation from `designs.py`, its number of rows and quantile levels, and how to fit it.

    `published` is the paper's result: the percentage coverage of each term, unless it says MSE.
    """

    design: Callable[..., designs.Simulated]
    n: int
    tau: float | list[float]
    template: Callable[..., Any] = pmq.ALD
    published: str = ""
    formula: str = "y ~ ."
    method: str | None = None  # If given, the draws are adjusted again by this method.
    gap: bool = False  # Whether to report how the first slope changes from first level to last.
    draws: int = 1000


def ald(**options: Any) -> Callable[..., Any]:
    return partial(pmq.ALD, **options)


def score(**options: Any) -> Callable[..., Any]:
    return partial(pmq.Score, **options)


ALD = {
    "Case 1": Study(designs.case_1, 200, 0.5, published="90, 91, 93"),
    "Case 2": Study(designs.case_2, 200, 0.5, published="90, 91, 92"),
    "Case 3": Study(designs.case_3, 200, 0.5, published="90, 88, 90"),
    "Case 1, tail": Study(designs.case_1, 200, 0.1, published="91, 92, 92"),
    "Case 3, tail": Study(designs.case_3, 500, 0.9, published="91, 88, 92"),
    "Case 2, sampled sigma": Study(designs.case_2, 200, 0.5, ald(sigma="sample")),
    "Case 2, jackknife": Study(designs.case_2, 200, 0.5, method="ij"),
    "uneven noise": Study(designs.uneven, 300, 0.5),
    "uneven noise, tail": Study(designs.uneven, 1000, 0.9),
    "rounded": Study(designs.rounded, 500, 0.75, ald(resolution=1)),
    "a line through a parabola": Study(designs.curved, 300, 0.9),
    "a line through a parabola, more rows": Study(designs.curved, 2000, 0.9),
}

SCORE = {
    "one level": Study(designs.widening, 2000, 0.5, pmq.Score, "92.2, 91.9"),
    "small sample": Study(designs.widening, 100, 0.5, pmq.Score, "94.4, 92.6"),
    "two levels and their gap": Study(
        designs.widening, 2000, [0.25, 0.75], pmq.Score, "gap 91.4", gap=True
    ),
    "five levels": Study(
        designs.widening, 2000, [0.4, 0.45, 0.5, 0.55, 0.6], pmq.Score, "90 to 91", draws=250
    ),
    "a line through a parabola": Study(designs.curved, 2000, 0.9, pmq.Score),
}

CENSORED = {
    "ALD, Case 4": Study(designs.case_4, 500, 0.5, ald(lower=0), "90, 91"),
    "ALD, Case 5": Study(designs.case_5, 500, 0.5, ald(lower=0), "90, 89, 89"),
    **{
        f"Score, limit {limit}": Study(
            partial(designs.widening, limit=limit), 2000, 0.5, score(lower=limit), published
        )
        for limit, published in ((10, "91.9, 91.7"), (15, "92.0, 90.8"))
    },
}

GROUPED = partial(Study, designs.clustered, 1000, formula="y ~ x + w")
WEIGHTED = {
    "clusters, ALD": GROUPED(0.5, ald(cluster="group")),
    "clusters, ALD, tail": GROUPED(0.9, ald(cluster="group")),
    "clusters, Score": GROUPED(0.5, score(cluster="group")),
    "survey, ALD": Study(designs.surveyed, 1000, 0.75, ald(weights="weight"), formula="y ~ x"),
    "survey, Score": Study(designs.surveyed, 1000, 0.75, score(weights="weight"), formula="y ~ x"),
    "no density weights": Study(designs.widening, 500, 0.75),
    "density weights": Study(designs.widening, 500, 0.75, ald(efficient=True)),
}

SPARSE = partial(Study, designs.sparse, tau=0.5, draws=250)
SHRINKAGE = {
    "flat prior, 200": SPARSE(200),
    "adaptive, lam 0.066": SPARSE(
        200, template=ald(prior=AdaptiveLasso(0.066, False)), published="x2 93, x5 93, zeros 96"
    ),
    "adaptive, default, 200": SPARSE(200, template=ald(prior=AdaptiveLasso())),
    "clipped, default, 200": SPARSE(200, template=ald(prior=ClippedAbsolute())),
    "flat prior, 500": SPARSE(500),
    "adaptive, lam 0.051": SPARSE(
        500, template=ald(prior=AdaptiveLasso(0.051, False)), published="x2 89, x5 91, zeros 95"
    ),
    "adaptive, default, 500": SPARSE(500, template=ald(prior=AdaptiveLasso())),
}

JOINT_WITH_CROSSING = partial(pmq.JointALD, noncrossing=False)
TAIL = partial(Study, template=JOINT_WITH_CROSSING, draws=400)
FAR_TAIL = partial(Study, n=10_000, tau=0.999, template=pmq.JointALD, draws=400)
JOINT = {
    "Example 1, 200": TAIL(designs.heavy_tail, 200, 0.995, published="MSE 3.57, 1.32, 1.06"),
    "Example 1, 500": TAIL(designs.heavy_tail, 500, 0.995, published="MSE 1.33, 0.70, 0.80"),
    "Example 3, 200": TAIL(designs.fanning_tail, 200, 0.995, published="MSE 0.40, 1.15, 0.17"),
    "Example 3, 500": TAIL(designs.fanning_tail, 500, 0.995, published="MSE 0.18, 0.45, 0.08"),
    "Example 1, 2000": TAIL(designs.heavy_tail, 2000, 0.99),
    "Example 1, 2000, non-crossing": TAIL(designs.heavy_tail, 2000, 0.99, template=pmq.JointALD),
    "Example 1, t(4), 10000": FAR_TAIL(partial(designs.heavy_tail, df=4)),
    "Example 3, 10000": FAR_TAIL(designs.fanning_tail),
}

LID_STUDY = partial(Study, tau=[0.5, 0.75], template=pmq.LID, gap=True, draws=250)
LID = {
    "Example 1, 100": LID_STUDY(designs.spreading, 100, published="MSE of the gap 0.03"),
    "Example 1, 500": LID_STUDY(designs.spreading, 500),
    "Example 1, gamma(3)": LID_STUDY(partial(designs.spreading, errors=stats.gamma(3)), 500),
    "Case 3 of the ALD": LID_STUDY(designs.case_3, 500),
}

GROUPS = {
    "ALD": ALD,
    "Score": SCORE,
    "Censored": CENSORED,
    "Weighted": WEIGHTED,
    "Shrinkage": SHRINKAGE,
    "JointALD": JOINT,
    "LID": LID,
}
STUDIES = {
    f"{group}: {name}": study
    for group, studies in GROUPS.items()
    for name, study in studies.items()
}
