"""The warnings and errors that predictions, scores and marginal effects can give.

Each function for a warning returns a list, which is empty if there is nothing to report. `stop`
makes a warning that some numbers are NaN or unbounded, and `note` one of a possible surprise.

Two columns are tied if one was computed from the other before the fit. A `Tail` fit models the
excesses over a threshold quantile by a Pareto distribution, whose scale is linear in the terms. An
expected shortfall is the mean of the response beyond a quantile.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.formula.response import Response
from pymc_quantile.engine.warning import QuantileWarning, note, stop
from pymc_quantile.engine.wording import listing, roughly
from pymc_quantile.prediction.derived import Derivation, Exclusion


def extrapolated(far: Mapping[str, Array], total: int) -> list[QuantileWarning]:
    """Warn of rows far beyond a smooth's fitted range. `far` has a mask for each such smooth."""
    if not far:
        return []
    return [
        stop(
            "far-rows",
            f"{_count_marked(far):,} of {total:,} rows lie far outside the range to which "
            f"{listing(far)} was fitted, so their intervals are unbounded.",
            "A smooth goes on in a straight line there, and the data cannot show how it bends. To "
            "assume a shape that holds beyond the data, write it as ordinary terms.",
            terms=far,
        )
    ]


def not_estimable(
    aliased: Mapping[str, Array], total: int, terms: Sequence[str] = ()
) -> list[QuantileWarning]:
    """Warn of rows whose answers need a term that the fit dropped as collinear.

    For each dropped term, `aliased` marks the rows in which it does not follow from the other
    terms as it did in the fit. `terms` names the affected parts of the result, by default all.
    """
    if not aliased:
        return []
    return [
        stop(
            "dropped-term",
            f"{_count_marked(aliased):,} of {total:,} rows need {listing(aliased)}, which the "
            "fit dropped as collinear or as an empty cell, so their answers are NaN.",
            "In the fitted rows it followed from the other terms, and in these it does not. If it "
            "has no effect, take it out of the formula.",
            terms=terms,
            withholds="estimates",
        )
    ]


def needs_dropped(
    answer: str, dropped: Sequence[str], terms: Sequence[str] = ()
) -> list[QuantileWarning]:
    """Warn that an `answer`, such as "This test", is NaN because it needs dropped terms.

    `terms` names the affected parts of the result, by default all of them.
    """
    if not dropped:
        return []
    return [
        stop(
            "dropped-term",
            f"{answer} needs {listing(dropped)}, which the fit dropped as collinear or as an "
            "empty cell, so it is NaN.",
            "The data cannot show that effect. If there is none, take the term out of the formula.",
            terms=terms,
            withholds="estimates",
        )
    ]


def _count_marked(masks: Mapping[str, Array]) -> int:
    """The number of rows that are marked in at least one of the masks."""
    return int(np.any(list(masks.values()), axis=0).sum())


def not_evaluated(count: int, total: int, lags: bool) -> list[QuantileWarning]:
    """Note that `count` rows could not be scored, with advice if the formula has `lags`."""
    if not count:
        return []
    advice = "A lag is missing unless these rows, or the fitted ones, hold its period."
    return [
        note(
            "unscored-rows",
            f"The scores leave out {count:,} of {total:,} rows, which lack a response or a "
            "prediction.",
            advice if lags else "",
        )
    ]


def unlinked(apart: Array) -> list[QuantileWarning]:
    """Note the rows, marked `apart`, whose sum of fixed effects the data do not identify."""
    if not apart.any():
        return []
    return [
        note(
            "unlinked-groups",
            f"The groups with fixed effects fall into sets that share no row, and {apart.sum():,} "
            f"of these {len(apart):,} rows pair a group with one from outside its set.",
            "The data cannot give the sum of such effects, so those rows are NaN. To compare "
            "across sets, pool one factor.",
        )
    ]


def out_of_range(beyond: Array, tau: Array, response: Response) -> list[QuantileWarning]:
    """Warn of quantiles that the response's transform cannot produce, such as a negative root.

    `beyond` marks them, with a row for each row of the table and a column for each level in `tau`.
    """
    if not beyond.any():
        return []
    return [
        stop(
            "out-of-range",
            f"In {beyond.any(axis=1).sum():,} of {len(beyond):,} rows, a fitted quantile is a "
            f"value that {response.name} cannot take, so it is NaN in units of {response.column}.",
            "The fitted line has left the range of that transform. A log has no such end.",
            levels=tau[beyond.any(axis=0)],
        )
    ]


def beyond_the_levels(guessed: Array) -> list[QuantileWarning]:
    """Note the responses, marked `guessed`, whose centiles lie beyond the outer fitted levels."""
    if not guessed.any():
        return []
    return [
        note(
            "outer-centiles",
            f"{guessed.sum():,} of {guessed.size:,} values lie beyond the outer fitted levels.",
            "Their centiles take the tail to be normal, so read them only as beyond those levels. "
            "For more, fit levels farther out, or use LID.",
        )
    ]


def levels_beyond(wanted: Array, fitted: Array) -> list[QuantileWarning]:
    """Warn of `wanted` quantile levels that lie outside the range of the `fitted` ones."""
    beyond = wanted[(wanted < fitted.min()) | (wanted > fitted.max())]
    if not beyond.size:
        return []
    return [
        stop(
            "outer-levels",
            f"The levels {listing(beyond)} lie beyond the outer fitted levels, {fitted.min()} "
            f"and {fitted.max()}, so their intervals are unbounded.",
            "Their estimates take the tail to be normal, which the fit cannot show. Add those "
            "levels to the fit's quantiles.",
            levels=beyond,
        )
    ]


def too_few_to_calibrate(count: float, coverage: float) -> list[QuantileWarning]:
    """Note that `count` calibration rows are too few for a finite conformal interval."""
    needed = np.ceil(coverage / (1 - coverage) - 1e-9)
    return [
        note(
            "few-to-calibrate",
            f"A guarantee of {100 * coverage:g}% takes {needed:,.0f} complete calibration rows, "
            f"and there are {count:,.0f}.",
            "So the intervals are infinite.",
        )
    ]


def no_slope(columns: Sequence[str]) -> list[QuantileWarning]:
    """Note the columns that have no marginal effect, because they have no finite slope."""
    if not columns:
        return []
    return [
        note(
            "no-slope",
            f"There is no slope to give for {listing(columns)}.",
            "A column has none if a term jumps with it, as I(x > 0) does, if it was dropped as "
            "collinear, or if a term is infinitely steep in some rows, as np.sqrt(x) is at zero. "
            "Compare predictions at two of its values, or make a step a column of its own.",
            terms=columns,
        )
    ]


def exact_fit() -> list[QuantileWarning]:
    """Note that the covariates predict every response exactly, so there are no intervals."""
    return [
        note(
            "exact-fit",
            "A plane passes through every row, so it is the prediction at every level, and there "
            "are no intervals.",
            "Either y is a function of X, or there are too few rows for the columns.",
        )
    ]


def no_distribution(crossed: Array) -> list[QuantileWarning]:
    """Note the rows, marked `crossed`, at which a fitted distribution's quantiles cross."""
    if not crossed.any():
        return []
    return [
        note(
            "no-distribution",
            f"The levels cross in {crossed.sum():,} of {len(crossed):,} rows, which lie outside "
            "the fitted data.",
            "They have no distribution, and give NaN.",
        )
    ]


def unscored_rows(unscored: Array, labels: pd.Index) -> list[QuantileWarning]:
    """Note the rows that cross-validation could not predict from the other folds."""
    if not unscored.any():
        return []
    return [
        note(
            "unscored-folds",
            f"Cross-validation could not score {unscored.sum():,} of {len(unscored):,} rows, "
            "since one fold holds all the rows that are like them: a whole category, or a "
            "smooth's far end.",
            f"They are labelled {listing(labels[unscored])}.",
        )
    ]


def outside_subset(has_members: bool) -> list[QuantileWarning]:
    """Warn if no row of a table is in the survey's subset. One member is enough for silence."""
    if has_members:
        return []
    return [
        stop(
            "outside-subset",
            "None of these rows is in the survey's subset, so their answers are NaN.",
            "The fit describes the subset alone. To apply it to other rows, drop that column.",
        )
    ]


def no_scale(lacking: Array) -> list[QuantileWarning]:
    """Warn of the rows, marked `lacking`, in which a tail's linear scale may not be positive."""
    if not lacking.any():
        return []
    return [
        stop(
            "no-scale",
            f"In {lacking.sum():,} of {len(lacking):,} rows the tail's scale may not be positive, "
            "so their answers are NaN.",
            "The scale is linear in the terms, and these rows lie where that line nears zero. A "
            "log of the response may avoid it.",
        )
    ]


def no_mean(levels: Array) -> list[QuantileWarning]:
    """Warn of the levels beyond which the tail may be too heavy to have an expected shortfall."""
    if not len(levels):
        return []
    return [
        stop(
            "no-mean",
            f"At level {listing(levels)} the tail is so heavy that it may have no mean, so the "
            "shortfall is unbounded on its far side.",
            "Report quantiles, or the shortfall of a log.",
            levels=levels,
        )
    ]


def few_in_shortfall(levels: Array, counts: Array) -> list[QuantileWarning]:
    """Warn of the levels whose shortfall averages too few rows. `counts` has their numbers."""
    if not len(levels):
        return []
    return [
        stop(
            "few-in-shortfall",
            f"The shortfall at level {listing(levels)} is a mean of only {roughly(counts.min())} "
            "rows, so its interval is unbounded on its far side.",
            "Use Tail, or a less extreme level.",
            levels=levels,
        )
    ]


def inside_threshold(inside: Array) -> list[QuantileWarning]:
    """Note the responses, marked `inside`, that are not extreme enough for a `Tail` fit."""
    if not inside.any():
        return []
    return [
        note(
            "inside-threshold",
            f"{inside.sum():,} of {inside.size:,} values lie inside the threshold, where Tail has "
            "no distribution.",
            "They give NaN.",
        )
    ]


def inseparable(derivation: Derivation, separable: Sequence[str] = ()) -> ValueError:
    """The error for asking about the effect of a column that is tied to another by `derivation`.

    The message suggests any `separable` columns, which can be asked about without a new fit.
    """
    remedy = derivation.remedy
    if derivation.kind == "step":
        remedy = (
            f"It is the step {derivation.term}, so there is no slope to give. Ask about "
            f"{derivation.target!r}, or change both in a table and pass that to predict or "
            "counterfactual."
        )
    others = f" Or ask only about other columns, such as {listing(separable)}." if separable else ""
    return ValueError(f"{derivation.finding} {remedy}{others}")


def left_out_as_tied(tied: Mapping[str, Derivation]) -> list[QuantileWarning]:
    """Note each column that a table of all marginal effects omits, as it is tied to another."""
    return [
        note(
            "no-slope",
            f"There is no slope to give for {name!r} alone. {derivation.finding}",
            "Compare predictions for rows in which both are changed.",
            terms=[name],
        )
        for name, derivation in tied.items()
    ]


def impossible_pair(name: str, exclusions: Sequence[Exclusion]) -> ValueError:
    """The error for giving all rows a value of a dummy that other dummies rule out in some."""
    first = exclusions[0]
    siblings = [name, *(exclusion.other for exclusion in exclusions)]
    return ValueError(
        f"No fitted row has {name} = {first.value} with {first.other} = {first.other_value}, and "
        f"this question would make such rows. If {listing(siblings)} are dummies of one category, "
        "make that one column, as pd.from_dummies does, write it in the formula in their place, "
        "and ask about it. "
        f"Otherwise fit only the rows where {first.other} is {first.free_value}."
    )
