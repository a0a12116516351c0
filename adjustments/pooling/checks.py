"""Whether group effects can be imputed, as shifts and spreads of one distribution of errors."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri, ndtri

from pymc_quantile.adjustments.pooling.completion import Completion, Newton
from pymc_quantile.adjustments.pooling.design_effect import DesignEffect
from pymc_quantile.adjustments.pooling.rubin import Estimates
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import standardised
from pymc_quantile.engine.data.dependence import Dependence
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.data.rounding import Grid
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.groups.membership import Members, Membership
from pymc_quantile.engine.groups.normal_equations import least_squares
from pymc_quantile.engine.loss import thinned
from pymc_quantile.engine.warning import QuantileWarning, doubt, note, stop
from pymc_quantile.engine.wording import listing

FEW_GROUPS = 5
DECIDED = 1 / 3  # The share of a term's variance.
HEAP = 0.15  # The share of rows at one value.
COARSE = 0.75  # A step, in SDs of an error.
SHAPE_ROWS = 3  # The difference of two errors is symmetric, so a skew takes three to show.
LONG_PANEL = 30  # Rows in a group. A lag's slope is biased by about one over their number.
CHANCE = 1e-3  # Of a needless warning, from each test.
MATERIAL = 0.75  # A bias, in standard errors. A 90% interval then covers about 81%.
PLAIN_RATIO = 2  # Of variances. A 90% interval then covers about 75%.
LOOSE = 1e-4  # Times the precision of pooled shifts, or of a row. It leaves them all but free.
WILD = 4  # In SDs of an error.
PLAIN_BIAS = 1.8  # In standard errors of a completed table. The intervals allow for one.


def of_rows(membership: Membership, tau: Array, formula: Formula) -> list[QuantileWarning]:
    """What the table shows before any imputation."""
    messages = []
    for factor in membership.factors:
        messages += _pairs(factor, tau) if factor.absorbed else _few_groups(factor)
    return messages + _lagged_response(formula, membership.factors)


def like_an_instrument(rows: Data) -> list[QuantileWarning]:
    """Whether an absorbed column of two values goes far to decide a term."""
    assert rows.membership is not None
    X, varies = rows.basis.X, ~rows.basis.constant & rows.smooths.linear
    for factor in rows.membership.factors:
        if factor.absorbed and factor.groups == 2 and varies.any():
            shares = np.corrcoef(factor.codes, X[:, varies].T)[0, 1:] ** 2
            if shares.max() > DECIDED:
                term = np.compress(varies, rows.basis.terms)[shares.argmax()]
                return [
                    note(
                        "bar-or-instrument",
                        f"The bar absorbs {factor.name!r}, which has two values and goes far to "
                        f"decide {str(term)!r}.",
                        "So the fit compares rows within each value. If it was meant as an "
                        "instrument, write [d ~ z] among the terms, and use Score.",
                    )
                ]
    return []


def of_imputations(
    newton: Newton, estimates: Estimates, bias: Array, se: Array, declared: bool
) -> list[QuantileWarning]:
    """The first fault of the model that they show, and any dependence that was left out.

    The estimates have these errors, and perhaps this bias. Shapes (L, p).
    """
    completion = newton.completion
    first = _ties(completion) or _related(completion, se) or _misfit(newton, bias)
    return first + ([] if declared else _other_ways(newton, estimates, se))


def _ties(completion: Completion) -> list[QuantileWarning]:
    """Whether the response is heaped at a value, or moves in steps about as large as its noise."""
    y = completion.rows.y
    values, counts = np.unique(thinned(y), return_counts=True)
    if (grid := Grid.of(y)) and grid.step**2 * np.median(completion.precision) > COARSE**2:
        finding, advice = f"moves in steps of {grid.step:g}", f"Pass resolution={grid.step:g}."
    elif counts.max() > max(HEAP * counts.sum(), 3):
        finding = f"is {values[counts.argmax()]:g} in {counts.max() / counts.sum():.0%} of the rows"
        advice = (
            "If it was rounded or is a count, pass its unit as resolution=. If it is censored, "
            "leave the effects out and pass cluster=."
        )
    else:
        return []
    return [
        doubt(
            "tied-groups",
            f"The response {finding}.",
            f"Group effects take it to be continuous, so the intervals are unreliable. {advice}",
        )
    ]


def _related(completion: Completion, se: Array) -> list[QuantileWarning]:
    """Hausman's test of each slope, against the one that it would have if a factor were absorbed.

    The difference must also matter beside the fit's standard errors `se` (L, p).
    """
    rows, membership, terms = completion.rows, completion.membership, completion.terms
    pooled = [k for k, f in enumerate(membership.factors) if f.has_spread and not f.absorbed]
    varies = ~rows.basis.constant[:terms]
    if not (pooled and varies.any()):
        return []
    errors = completion.scaled_errors(completion.copied[0]).clip(-WILD, WILD)
    y = membership.W @ completion.copies[0] + errors / np.sqrt(completion.precision)
    weights = rows.weights[0] * rows.weights[0].sum() / (rows.weights[0] @ rows.weights[0])
    precision = weights * completion.precision / errors.var()
    Z = standardised(rows.basis.Z[:terms])[int(membership.absorbs) :]
    to_beta = (rows.basis.to_beta @ rows.basis.Z @ Z.T)[:terms][varies]

    def slopes(priors: Sequence[Array]) -> tuple[Array, Array]:
        b, covariance, _ = least_squares(membership, Z, y[None], precision, priors)
        return to_beta @ b[:, 0], (to_beta @ covariance * to_beta).sum(axis=1)

    (estimate, variance), plain = slopes(completion.priors), -ndtri(CHANCE / 2 / varies.sum())
    for k in pooled:
        priors, shift = list(completion.priors), completion.priors[k][0]
        left = LOOSE * min(precision.mean() / shift[0], 1)
        priors[k] = priors[k] - (1 - left) * np.outer(shift, shift) / shift[0]
        within, wider = slopes(priors)
        gap = np.abs(within - estimate)
        found = (gap**2 > plain**2 * (wider - variance)) & (gap > MATERIAL * se.min(axis=0)[varies])
        if found.any():
            name = membership.factors[k].name
            return [
                stop(
                    "related-effects",
                    f"The effects of {name!r} are related to "
                    f"{listing(dict.fromkeys(rows.names[:terms][varies][found]))}: a comparison "
                    "within groups gives a clearly different slope.",
                    "Pooling takes them to be unrelated, so the estimates mix the two. Absorb the "
                    f"effects, as in y ~ x | {name}, or add each such term's group mean as a term.",
                )
            ]
    return []


def _other_ways(newton: Newton, estimates: Estimates, se: Array) -> list[QuantileWarning]:
    """Whether rows are plainly dependent in a factor that the default clusters leave out.

    Clustering by it would then multiply the squares of the fit's `se` (L, p).
    """
    completion = newton.completion
    rows, to_beta = completion.rows, completion.rows.basis.to_beta[: completion.terms]
    used, others = completion.membership.clustering(rows.weights[0])
    for factor in others:
        way = Dependence.within([factor])
        ratio = 1 + DesignEffect.of(newton, way, estimates).added(to_beta) / se**2
        if ratio.max() > max(chdtri(way.df, CHANCE / se.size) / way.df, PLAIN_RATIO):
            return [
                doubt(
                    "second-factor",
                    f"The rows are dependent within the groups of {factor.name!r} too, which "
                    f"would make some standard errors {ratio.max() ** 0.5:.1f} times as large.",
                    "The intervals do not allow for that. Pass "
                    f"cluster={[used[0].name, factor.name]}.",
                )
            ]
    return []


def _misfit(newton: Newton, bias: Array) -> list[QuantileWarning]:
    rows, within = newton.completion.rows, newton.variance[:, : bias.shape[1]]
    biased = np.abs(bias) > PLAIN_BIAS * np.sqrt(within)
    if newton.completion.membership.absorbs:  # The intercept is then a convention.
        biased &= ~rows.basis.constant[: bias.shape[1]]
    if not biased.any():
        return []
    return [
        doubt(
            "error-shape",
            "The errors have a shape that the model of the group effects cannot follow.",
            "In groups this small that biases the estimates, most plainly at level "
            f"{listing(rows.tau[biased.any(axis=1)])}. The intervals were widened for it, perhaps "
            "not enough. Try the log of a skewed response, or terms that let the fit curve.",
            levels=rows.tau[biased.any(axis=1)],
        )
    ]


def _few_groups(factor: Members) -> list[QuantileWarning]:
    if factor.groups >= FEW_GROUPS:
        return []
    return [
        doubt(
            "few-groups",
            f"{factor.name!r} has only {factor.groups} groups, which say little of how their "
            "effects vary.",
            "The intervals of the intercept, and of terms that are constant in a group, then rest "
            "on a prior. Enter it as an ordinary term, with C().",
        )
    ]


def _pairs(factor: Members, tau: Array) -> list[QuantileWarning]:
    sizes = factor.totals()
    if sizes[sizes >= SHAPE_ROWS].sum() >= len(factor.codes) / 4:
        return []
    return [
        doubt(
            "tiny-groups",
            f"Most groups of {factor.name!r} have one or two rows.",
            "With absorbed effects those cannot show a skew in the errors, so the estimates at "
            f"level {listing(tau)} lean toward those of symmetric errors. If the effects are "
            "unrelated to the terms, pool them.",
            levels=tau,
        )
    ]


def _lagged_response(formula: Formula, factors: tuple[Members, ...]) -> list[QuantileWarning]:
    response = {name for factor in formula.response.factors for name in factor.sources}
    lags = (lag for factor in formula.predictors.factors for lag in factor.lags.values())
    lagged = [lag.text for lag in lags if response & set(lag.sources)]
    shortest = min(factors, key=lambda factor: len(factor.codes) / factor.groups)
    if not lagged or len(shortest.codes) >= LONG_PANEL * shortest.groups:
        return []
    return [
        stop(
            "lag-in-groups",
            f"{listing(lagged)} holds its group's effect, and the earlier errors that go into "
            "estimating it.",
            f"With under {LONG_PANEL} rows in each group of {shortest.name!r}, that biases its "
            "slope. Leave out the lag or the effects.",
        )
    ]
