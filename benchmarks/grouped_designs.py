"""Simulations of grouped and dependent rows. Each gives a table, and the true coefficients by term.

The basic design is `y = u + x + z / 2 + (1 + x / 2) e`. Here x is uniform on (0, 2), z marks half
of the groups, the group effect u is standard normal, and e is the error. The column g is the group,
h is a second grouping, and t is time. "Pooled" groups have random effects, and "absorbed" groups
have fixed effects. In a case's name, "200 x 5" means 200 groups of five rows.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, stats

TAU = np.array([0.1, 0.5, 0.9])
NORMAL = stats.norm()
GAMMA = stats.gamma(3, loc=-(3**0.5), scale=3**-0.5)
POOLED = "y ~ x + z + (1 | g)"
ABSORBED = "y ~ x | g"

Sample = tuple[pd.DataFrame, dict[str, Any]]


class Case(NamedTuple):
    """A formula, a function that simulates its table, and further arguments of the model."""

    formula: str
    draw: Callable[[np.random.Generator], Sample]
    options: dict[str, Any] = {}  # noqa: RUF012


def basic(rng, groups, size, errors=NORMAL, effects=NORMAL, linked=0.0, spreads=0.0) -> Sample:
    """The basic design, with `groups` groups of `size` rows.

    `linked` is the correlation of x's normal score with the group effects. `spreads` is the SD of
    the log of a group's spread.
    """
    g = np.repeat(np.arange(groups), size)
    u = effects.rvs(groups, random_state=rng)[g]
    x = 2 * NORMAL.cdf(linked * u + (1 - linked**2) ** 0.5 * rng.normal(size=len(g)))
    e = errors.rvs(len(g), random_state=rng)
    quantile = errors.ppf(TAU)
    if spreads:
        e *= rng.lognormal(0, spreads, groups)[g]
        quantile = quantile * np.exp(spreads**2 / 2)  # The truth is for an average spread.
    data = pd.DataFrame({"g": g, "x": x, "z": g % 2, "y": u + x + g % 2 / 2 + (1 + x / 2) * e})
    return data.assign(u=u), {"Intercept": quantile, "x": 1 + quantile / 2, "z": 0.5}


def fixed(rng, groups, size, **options) -> Sample:
    """The basic design for fixed effects, with x related to the effects.

    Fitted fixed effects average zero, so the true intercept includes the mean of the simulated
    ones.
    """
    data, truth = basic(rng, groups, size, linked=0.7, **options)
    return data, truth | {"Intercept": truth["Intercept"] + (data["u"] + data["z"] / 2).mean()}


def uneven(rng) -> Sample:
    """The basic design with skewed errors, in 150 groups of 1 to 40 rows."""
    return basic(rng, 150, np.minimum(rng.geometric(0.15, 150), 40), GAMMA)


def slopes(rng, errors) -> Sample:
    """The basic design with random slopes on x, which are correlated with the random intercepts."""
    data, truth = basic(rng, 100, 10, errors)
    data["y"] += (0.3 * data["u"] + rng.normal(0, 0.4, 100)[data["g"]]) * data["x"]
    return data, truth


def crossed(rng, errors) -> Sample:
    """The basic design with a second factor h of 40 groups, crossed with g."""
    data, truth = basic(rng, 100, 10, errors)
    h = rng.integers(40, size=len(data))
    return data.assign(h=h, y=data["y"] + rng.normal(0, 0.7, 40)[h]), truth


def nested(rng) -> Sample:
    """The basic design with its 200 groups nested in 25 larger ones, h."""
    data, truth = basic(rng, 200, 5, GAMMA)
    h = data["g"] // 8
    return data.assign(h=h, y=data["y"] + rng.normal(0, 0.7, 25)[h]), truth


def changing_shape(rng, groups, size, ends) -> Sample:
    """Errors whose shape changes with x, so that no location-scale model holds.

    `ends` has the errors' quantile functions at x = 0 and x = 2. Between them, each quantile is
    linear in x.
    """
    data, _ = basic(rng, groups, size)
    level = rng.uniform(size=len(data))
    x = data["x"]
    left, right = (end(level) for end in ends)
    data["y"] = data["u"] + x + data["z"] / 2 + left + (right - left) * x / 2
    left, right = (end(TAU) for end in ends)
    return data, {"Intercept": left, "x": 1 + (right - left) / 2, "z": 0.5}


def wild_row(rng) -> Sample:
    """The basic design with one response replaced by a billion."""
    data, truth = basic(rng, 200, 5)
    data.loc[rng.integers(1000), "y"] = 1e9
    return data, truth


def serial_panel(rng) -> Sample:
    """Within each group x and the errors are AR(1), and the spread is even."""
    g = np.repeat(np.arange(150), 8)
    u = rng.normal(size=150).repeat(8)
    x, e = (_autoregression(rng, (150, 8), 0.6).ravel() for _ in range(2))
    return pd.DataFrame({"g": g, "x": x + u, "y": 2 * u + x + e}), {"x": 1}


def unmodelled_slopes(rng, groups=60, size=20, sd=0.5) -> Sample:
    """Groups differ in slope, and the formula does not say so."""
    g = np.repeat(np.arange(groups), size)
    x = rng.normal(size=len(g))
    y = rng.normal(size=groups)[g] + rng.normal(1, sd, groups)[g] * x + rng.normal(size=len(g))
    return pd.DataFrame({"g": g, "x": x, "y": y}), {"x": 1}


def slopes_by_year(rng, sd) -> Sample:
    """A panel of 100 firms, in which each of eight years has a slope of its own."""
    g, t = np.indices((100, 8)).reshape(2, -1)
    x = rng.normal(size=800)
    y = rng.normal(size=100)[g] + rng.normal(size=8)[t] + rng.normal(1, sd, 8)[t] * x
    return pd.DataFrame({"g": g, "t": t, "x": x, "y": y + rng.normal(size=800)}), {"x": 1}


def related(rng, groups, size, strength) -> Sample:
    """Group effects of SD `strength`, which rise with the groups' means of x."""
    data, truth = basic(rng, groups, size, linked=0.7)
    return data.assign(y=data["y"] + (strength - 1) * data["u"]), truth


def surveyed(rng) -> Sample:
    """Groups with a high effect and a steep slope are sampled three times as often as others."""
    high = np.repeat(rng.uniform(size=200) < 0.75, 5)
    g = np.arange(1000) // 5
    x = rng.normal(size=1000)
    sign = np.where(high, 1, -1)
    y = rng.normal(size=200)[g] + sign / 2 + (1 + sign / 4) * x + rng.normal(size=1000)
    return pd.DataFrame({"g": g, "x": x, "y": y, "w": np.where(high, 1, 3)}), {"x": 1}


def policy(rng, staggered=False) -> Sample:
    """Half of the states were always twice as wide, and only they adopt a policy that does nothing.

    If `staggered`, the widest adopt it first, and the years grow wider too.
    """
    state, year = np.indices((40, 20)).reshape(2, -1)
    spread = np.where(state < 20, 2, 1)
    start = np.where(state < 20, 10, 20)
    if staggered:
        spread = np.exp(0.6 - 0.03 * state + 0.04 * year)
        start = 4 + state // 2
    y = rng.normal(size=40)[state] + rng.normal(size=20)[year] + spread * rng.normal(size=800)
    return pd.DataFrame({"g": state, "t": year, "x": 1.0 * (year >= start), "y": y}), {"x": 0}


def wide_groups(rng) -> Sample:
    """x has a real effect on the spread, and is also larger in groups that are wider anyway."""
    g = np.repeat(np.arange(200), 5)
    spread = rng.uniform(0.5, 2, 200)[g]
    e = GAMMA.rvs(1000, random_state=rng)
    x = rng.uniform(0, 1.5, 1000) + spread / 2
    data = pd.DataFrame({"g": g, "x": x, "y": spread + x + (spread + x / 2) * e})
    return data, {"x": 1 + GAMMA.ppf(TAU) / 2}


def series(rng, trend=False, count=600, correlation=0.8) -> Sample:
    """A time series with AR(1) errors. x is AR(1) too, or with `trend` a straight line in time."""
    x, e = (_autoregression(rng, count, correlation) for _ in range(2))
    x = np.linspace(0, 2, count) if trend else x
    data = pd.DataFrame({"t": np.arange(count), "x": x, "y": x + e})
    return data, {"Intercept": NORMAL.ppf(TAU), "x": 1}


def two_ways(rng, share=2 / 3, count=30, periods=30, correlation=0.0) -> Sample:
    """A `share` of the variance of x, and of the errors, is common to a unit or to a period."""
    g, t = np.indices((count, periods)).reshape(2, -1)

    def variable():
        common = rng.normal(size=count)[g] + _autoregression(rng, periods, correlation)[t]
        return (share / 2) ** 0.5 * common + (1 - share) ** 0.5 * rng.normal(size=len(g))

    x = variable()
    data = pd.DataFrame({"g": g, "t": t, "x": x, "y": x + variable()})
    return data, {"Intercept": NORMAL.ppf(TAU), "x": 1}


def _autoregression(rng, shape, correlation):
    """Stationary AR(1) series of unit variance, along the last axis."""
    noise = rng.normal(size=shape)
    noise[..., 1:] *= (1 - correlation**2) ** 0.5
    return signal.lfilter([1], [1, -correlation], noise)


ERRORS = {"normal": NORMAL, "gamma": GAMMA}
SKEWED = stats.expon(loc=-1)
CHANGING_SHAPE = partial(changing_shape, groups=200, size=5)
REVERSING = lambda level: -GAMMA.ppf(1 - level), lambda level: 1.5 * GAMMA.ppf(level)
TO_LOGNORMAL = (NORMAL.ppf, stats.lognorm(1).ppf)
TO_HEAVY = (stats.uniform(-2, 4).ppf, stats.t(3).ppf)
TO_LAPLACE = stats.gumbel_l().ppf, stats.laplace(scale=2).ppf
FROM_EXPONENTIAL = SKEWED.ppf, stats.logistic(scale=0.8).ppf
TO_WEIBULL = stats.beta(4, 1.5, loc=-3, scale=4).ppf, stats.weibull_min(1.3, scale=2).ppf


def changing_shapes(ends_by_name) -> dict[str, Case]:
    """A case with 200 groups of five and one with 1,000, for each named pair of distributions."""
    return {
        f"{name}, {groups} x 5": Case(POOLED, partial(CHANGING_SHAPE, groups=groups, ends=ends))
        for name, ends in ends_by_name.items()
        for groups in (200, 1000)
    }


# The method's constants were chosen on some of these cases.
TUNED = {
    **{
        f"{groups} x {size}, {name}": Case(
            POOLED, partial(basic, groups=groups, size=size, errors=e)
        )
        for groups, size in [(200, 5), (50, 20), (20, 100)]
        for name, e in ERRORS.items()
    },
    **{
        f"absorbed, {groups} x {size}, {name}": Case(
            ABSORBED, partial(fixed, groups=groups, size=size, errors=e)
        )
        for groups, size in [(300, 3), (125, 8)]
        for name, e in ERRORS.items()
    },
    **{
        f"slopes, 100 x 10, {name}": Case("y ~ x + z + (1 + x | g)", partial(slopes, errors=e))
        for name, e in ERRORS.items()
    },
    **{
        f"crossed, 100 by 40, {name}": Case(f"{POOLED} + (1 | h)", partial(crossed, errors=e))
        for name, e in ERRORS.items()
    },
    "a skew that reverses, 200 x 5": Case(POOLED, partial(CHANGING_SHAPE, ends=REVERSING)),
    **changing_shapes(
        {
            "normal to lognormal": TO_LOGNORMAL,
            "exponential to logistic": FROM_EXPONENTIAL,
            "beta to Weibull": TO_WEIBULL,
        }
    ),
    "lognormal, 5000 x 5": Case(POOLED, partial(CHANGING_SHAPE, groups=5000, ends=TO_LOGNORMAL)),
}
SMALL_GROUPS = partial(basic, groups=200, size=5)
# These cases depart from the basic design, and most break an assumption of the method.
UNTUNED = {
    **changing_shapes({"left skew to Laplace": TO_LAPLACE, "uniform to t(3)": TO_HEAVY}),
    "skewed effects, 200 x 5": Case(POOLED, partial(SMALL_GROUPS, effects=SKEWED)),
    "different spreads, 200 x 5": Case(POOLED, partial(SMALL_GROUPS, spreads=0.5)),
    "different spreads, 20 x 100": Case(POOLED, partial(basic, groups=20, size=100, spreads=0.5)),
    "Cauchy errors, 200 x 5": Case(POOLED, partial(SMALL_GROUPS, errors=stats.cauchy())),
    "Cauchy errors, absorbed": Case(
        ABSORBED, partial(fixed, groups=200, size=5, errors=stats.cauchy())
    ),
    "exponential errors, 200 x 5": Case(POOLED, partial(SMALL_GROUPS, errors=SKEWED)),
    "one wild row, 200 x 5": Case(POOLED, wild_row),
    "uneven groups of 1 to 40": Case(POOLED, uneven),
    "nested, 25 x 8 x 5": Case("y ~ x + z + (1 | h/g)", nested),
    "six groups of 50": Case(POOLED, partial(basic, groups=6, size=50)),
    "AR(1) within absorbed groups": Case(ABSORBED, serial_panel),
    "the same, with cluster=": Case(ABSORBED, serial_panel, {"cluster": "g"}),
    "slopes left out": Case("y ~ x + (1 | g)", unmodelled_slopes),
    "informative weights, absorbed": Case(ABSORBED, surveyed, {"weights": "w"}),
}
# In these cases the groups' spreads are related to the covariate.
SPREADS = {
    "a policy in wide states": Case("y ~ x | g + t", policy),
    "a staggered policy": Case("y ~ x | g + t", partial(policy, staggered=True)),
    "a real effect in wide groups": Case(ABSORBED, wide_groups),
}
# These cases have few groups, slopes that vary, effects related to x, or groups of two.
HARD_CASES = {
    **{
        f"{groups} absorbed groups, slopes {label}": Case(
            ABSORBED, partial(unmodelled_slopes, groups=groups, size=100, sd=sd)
        )
        for groups in (3, 5, 9)
        for label, sd in [("differ", 0.4), ("equal", 0)]
    },
    "four pooled groups of 50": Case(POOLED, partial(basic, groups=4, size=50)),
    **{
        f"slopes by year, SD {sd}": Case("y ~ x | g + t", partial(slopes_by_year, sd=sd))
        for sd in (0, 0.15, 0.4)
    },
    **{
        f"related effects, {groups} x {size}, SD {strength}": Case(
            POOLED, partial(related, groups=groups, size=size, strength=strength)
        )
        for groups, size, strength in [(200, 5, 2), (200, 5, 0.3), (30, 20, 1)]
    },
    **{
        f"absorbed pairs, {name}": Case(ABSORBED, partial(fixed, groups=600, size=2, errors=e))
        for name, e in (ERRORS | {"exponential": SKEWED}).items()
    },
}
TWO_WAY_CLUSTERS = {"cluster": ["g", "t"]}
TIME = {"time": "t"}
# These cases have dependent rows, and no group effects in their formulas.
DEPENDENT = {
    "AR(1), without time=": Case("y ~ x", series),
    "AR(1), time=": Case("y ~ x", series, TIME),
    "AR(1) about a trend, time=": Case("y ~ x", partial(series, trend=True), TIME),
    "independent rows, time=": Case("y ~ x", partial(series, correlation=0), TIME),
    "30 by 30, two ways": Case("y ~ x", two_ways, TWO_WAY_CLUSTERS),
    "30 by 30 independent, two ways": Case("y ~ x", partial(two_ways, share=0), TWO_WAY_CLUSTERS),
    "30 units by 200 periods, both": Case(
        "y ~ x", partial(two_ways, periods=200, correlation=0.6), {"cluster": "g"} | TIME
    ),
}
CASES = TUNED | UNTUNED | SPREADS | HARD_CASES | DEPENDENT
