"""Checks of whether there are enough rows, both beyond the quantile and behind each term.

At the quantile level tau, a share min(tau, 1 - tau) of the rows lies beyond the quantile, on its
thinner side. An estimate rests on those rows, so each term needs a few of them. A term may lack
them even in a large table, if it is a rare category or if a few outlying covariates decide it.

There are L levels and p terms. Z (p, n) is an orthonormal basis of the design's n rows.
"""

import numpy as np

from pymc_quantile.engine.arrays import Array, effective_sample_size, row_blocks
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.warning import QuantileWarning, doubt
from pymc_quantile.engine.wording import alternatives, counted, listing, roughly
from pymc_quantile.models.contract import seams

# A standard error of this many posterior SDs is a sign of noisy rows. Noise of constant variance
# gives about 1.25.
NOISY_SE_OVER_SD = 2.3
# A noisy coefficient is unreliable if fewer rows than this, beyond the quantile, decide it.
MIN_DECIDING_ROWS = 1.5
# With at most this share of the rows beyond a level, a less extreme one is advised.
EXTREME_LEVEL_SHARE = 0.25
FAR_TAIL_SHARE = 0.1  # With at most this share beyond a level, a model for tails is suggested.


def thin_tails(
    equations: Equations, rows_needed: float, advice: str | None
) -> list[QuantileWarning]:
    """Warn of the levels with fewer than `rows_needed` rows beyond the quantile for each term.

    Any `advice` takes the place of the usual list of remedies.
    """
    share_beyond = _share_beyond(equations.tau)
    effective_terms = equations.effective_terms
    row_count = effective_rows(equations)
    is_thin = share_beyond * row_count < rows_needed * effective_terms
    if not is_thin.any():
        return []

    levels = equations.tau[is_thin]
    least_share = share_beyond[is_thin].min()
    terms = int(np.ceil(effective_terms[is_thin].max()))
    remedies = ["more rows"]
    if terms > 1:
        remedies.append("fewer terms")
    remedies += milder_level(levels)
    if least_share <= FAR_TAIL_SHARE:
        remedies += _templates_for_a_tail(equations)
    advice = advice or f"Use {alternatives(remedies)}."
    return [
        doubt(
            "few-rows",
            f"Too few rows lie beyond the quantile at level {listing(levels)}: about "
            f"{roughly(least_share * row_count)}, where {counted(terms, 'term')} "
            f"would need {rows_needed * terms:,g}.",
            f"Intervals there are unreliable. {advice}",
            levels=levels,
        )
    ]


def _templates_for_a_tail(equations: Equations) -> list[str]:
    """Phrases that suggest the models which are made for a thin tail and can take these rows."""
    is_censored = equations.censored or equations.event is not None
    # A fit with group effects stacks imputed copies of its rows, each with a fractional count.
    is_imputed = (equations.frequency < 1).any()
    if is_censored or is_imputed or equations.smooths or equations.instruments is not None:
        return []
    templates = [name for remedies in seams.THIN_TAIL_REMEDIES for name in remedies(equations)]
    if not equations.survey and (equations.frequency == 1).all():
        templates.append("JointALD for a steadier estimate")
    return templates


def rare_terms(equations: Equations, rows_needed: float) -> list[QuantileWarning]:
    """Warn of a dummy, or another term that is mostly zero, with too few rows beyond the quantile.

    Only the rows that inform the term count. A linear term needs `rows_needed` of them, and a
    smooth (a penalised spline) needs as many for each of its effective degrees of freedom.
    """
    rows_behind, is_dummy = _rows_behind_terms(equations.basis)
    smooths = equations.smooths
    is_smooth = ~smooths.linear
    needed = np.full(equations.shape, float(rows_needed))
    needed[:, is_smooth] *= smooths.curve_edf[:, smooths.owner[is_smooth]].clip(1)
    is_rare = np.outer(_share_beyond(equations.tau), rows_behind) < needed
    if not is_rare.any():
        return []

    is_rare_term = is_rare.any(axis=0)
    # A smooth has rare columns where it is the curve of one small category.
    is_due_to_category = (is_dummy | is_smooth)[is_rare_term]
    remedies = []
    if is_due_to_category.any():
        remedies.append("fewer, larger categories")
    if not is_due_to_category.all():
        remedies.append("a simpler term, such as a spline with fewer knots")
    remedies += milder_level(equations.tau[is_rare.any(axis=1)])
    least = round(rows_behind[is_rare_term].min())
    return [
        doubt(
            "rare-term",
            f"Too few rows lie beyond the quantile for {_in_words(equations, is_rare)}.",
            f"The rarest of these terms has only {counted(least, 'row')}, so their estimates and "
            f"intervals are unreliable. Use {alternatives(remedies)}.",
            **_levels_and_terms(equations, is_rare),
        )
    ]


def influential_rows(equations: Equations, se_over_sd: Array) -> list[QuantileWarning]:
    """Warn of the terms that a handful of noisy rows with outlying covariates decide.

    `se_over_sd` (L, p) is each coefficient's standard error over its posterior SD.
    """
    if se_over_sd.max() < NOISY_SE_OVER_SD:
        return []
    share_beyond = _share_beyond(equations.tau)[:, None]
    basis = equations.overview.basis
    rests_on_few = (
        (se_over_sd >= NOISY_SE_OVER_SD)
        & equations.smooths.linear
        & (share_beyond * _deciding_rows(basis) < MIN_DECIDING_ROWS)
    )
    # A tail that is thin as a whole has its own warning, and so does a rare category.
    rests_on_few &= share_beyond * equations.frequency.sum() > 6 * MIN_DECIDING_ROWS
    rows_behind, _ = _rows_behind_terms(basis)
    rests_on_few &= share_beyond * rows_behind >= MIN_DECIDING_ROWS
    if not rests_on_few.any():
        return []
    levels = equations.tau[rests_on_few.any(axis=1)]
    remedies = ["the log of a skewed predictor", *milder_level(levels)]
    return [
        doubt(
            "outlying-rows",
            f"A few rows with outlying predictors decide {_in_words(equations, rests_on_few)}, so "
            "those intervals are unreliable.",
            f"Look at those rows, and try {alternatives(remedies)}.",
            **_levels_and_terms(equations, rests_on_few),
        )
    ]


# Counting the rows.


def effective_rows(equations: Equations) -> float:
    """Kish's effective number of observations, under any sampling weights."""
    weights = equations.weights[0] if equations.survey else equations.frequency
    return effective_sample_size(weights, equations.frequency)


def _share_beyond(tau: Array) -> Array:
    """The share of the rows that is expected on the thinner side of each quantile."""
    return np.minimum(tau, 1 - tau)


def _deciding_rows(basis: Basis) -> Array:
    """The effective number of rows that decide each least squares coefficient. Shape (p,).

    If the coefficient is `sum a_i y_i`, that number is `(sum a_i^2)^2 / sum a_i^4`.
    """
    frequency = basis.counts
    # The ratio has no units, so each term is scaled to keep the fourth powers within range.
    to_terms = basis.to_beta / np.abs(basis.to_beta).max(axis=1, keepdims=True)
    sum_of_squares = np.zeros(len(basis.terms))
    sum_of_fourth_powers = np.zeros(len(basis.terms))
    for rows in row_blocks(len(frequency)):
        squares = (to_terms @ basis.Z[:, rows]) ** 2
        sum_of_squares += squares @ frequency[rows]
        sum_of_fourth_powers += squares**2 @ frequency[rows]
    return sum_of_squares**2 / sum_of_fourth_powers


def _rows_behind_terms(basis: Basis) -> tuple[Array, Array]:
    """How many rows inform each term, or infinity if all do; and a mask of the dummies. Both (p,).

    A row informs a term if it is not zero there. A dummy is a column with at most two values.
    """
    counts = np.full(len(basis.terms), np.inf)
    dummies = []
    for term, column in enumerate(basis.X.T):
        # The first rows are enough to recognise an ordinary continuous covariate, which is skipped.
        first_rows = column[:50]
        if np.unique(first_rows).size > 3 and first_rows.all():
            continue
        if not column.all():
            counts[term] = basis.counts[column != 0].sum()
        if np.unique(column[column != first_rows[0]]).size <= 1:
            dummies.append(term)
    is_dummy = np.isin(np.arange(len(counts)), dummies)
    if basis.constant[dummies].all():
        return counts, is_dummy

    # A rare baseline, or a rare cell of an interaction, shows in no single column. It shows in how
    # few rows decide a dummy's coefficient.
    counts[dummies] = np.minimum(counts[dummies], _deciding_rows(basis.only(is_dummy)))
    return np.where(basis.constant, np.inf, counts), is_dummy


# The wording of the warnings.


def milder_level(tau: Array) -> list[str]:
    """The remedy of a less extreme level, or none if the levels `tau` are near the median."""
    return ["a less extreme level"] if _share_beyond(tau).min() <= EXTREME_LEVEL_SHARE else []


def _in_words(equations: Equations, chosen: Array) -> str:
    """A phrase for the coefficients that a mask (L, p) picks, such as "the term x at level 0.9"."""
    terms = dict.fromkeys(equations.names[chosen.any(axis=0)])
    levels = equations.tau[chosen.any(axis=1)]
    noun = "terms" if len(terms) > 1 else "term"
    return f"the {noun} {listing(terms)} at level {listing(levels)}"


def _levels_and_terms(equations: Equations, chosen: Array) -> dict[str, Array]:
    """The `levels=` and `terms=` of a warning about the coefficients that a mask (L, p) picks."""
    return {
        "levels": equations.tau[chosen.any(axis=1)],
        "terms": equations.names[chosen.any(axis=0)],
    }
