"""Whether there are rows enough: beyond the quantile, and behind each term."""

from collections.abc import Sequence

import numpy as np

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.warning import QuantileWarning, doubt, note
from pymc_quantile.engine.wording import alternatives, counted, listing, roughly
from pymc_quantile.models.contract import seams

UNEVEN = 1.25  # A subset by an imputed column differs a little between tables.
LEAST_DF = 3
SWAYING_ROWS = 1.5
NOISY = 2.3  # Standard errors, in posterior SDs. Even noise gives about 1.25.
NORMAL = 3, 15  # Rows beyond the quantile for each term: for a normal's mean, and for its spread.
MIDDLE, FAR_TAIL = 0.25, 0.1  # Shares beyond a level, which decide what advice suits it.


def thin_tails(
    equations: Equations, rows_needed: float, advice: str | None
) -> list[QuantileWarning]:
    """Whether under `rows_needed` are expected beyond the quantile, for each term."""
    share, effective = np.minimum(equations.tau, 1 - equations.tau), equations.effective_terms
    row_count = effective_rows(equations)
    thin = share * row_count < rows_needed * effective
    if not thin.any():
        return []

    remedies, terms = ["more rows"], int(np.ceil(effective[thin].max()))
    if terms > 1:
        remedies.append("fewer terms")
    remedies += milder(equations.tau[thin])
    if share[thin].min() <= FAR_TAIL:
        remedies += _templates_for_a_tail(equations)
    advice = advice or f"Use {alternatives(remedies)}."
    return [
        doubt(
            "few-rows",
            f"Too few rows lie beyond the quantile at level {listing(equations.tau[thin])}: about "
            f"{roughly(share[thin].min() * row_count)}, where {counted(terms, 'term')} "
            f"would need {rows_needed * terms:,g}.",
            f"Intervals there are unreliable. {advice}",
            levels=equations.tau[thin],
        )
    ]


def _templates_for_a_tail(equations: Equations) -> list[str]:
    """The templates that are made for a thin tail, and can take these rows."""
    censored = equations.censored or equations.event is not None
    imputed = (equations.frequency < 1).any()  # Each row is a share of one, less its group effects.
    if censored or imputed or equations.smooths or equations.instruments is not None:
        return []
    templates = [name for remedies in seams.THIN_TAIL_REMEDIES for name in remedies(equations)]
    if not equations.survey and (equations.frequency == 1).all():
        templates.append("JointALD for a steadier estimate")
    return templates


def rare_terms(equations: Equations, rows_needed: float) -> list[QuantileWarning]:
    """The same among the rows that inform a dummy, or another term that is mostly zero."""
    behind, is_dummy = _rows_behind_terms(equations.basis)
    needed = np.full(equations.shape, float(rows_needed))
    smooths = equations.smooths
    needed[:, ~smooths.linear] *= smooths.curve_edf[:, smooths.owner[~smooths.linear]].clip(1)
    rare = np.outer(np.minimum(equations.tau, 1 - equations.tau), behind) < needed
    if not rare.any():
        return []

    dummies, remedies = (is_dummy | ~equations.smooths.linear)[rare.any(axis=0)], []
    if dummies.any():
        remedies.append("fewer, larger categories")
    if not dummies.all():
        remedies.append("a simpler term, such as a spline with fewer knots")
    remedies += milder(equations.tau[rare.any(axis=1)])
    least = round(behind[rare.any(axis=0)].min())
    return [
        doubt(
            "rare-term",
            f"Too few rows lie beyond the quantile for {_which(equations, rare)}.",
            f"The least rests on {counted(least, 'row')} in all, so those estimates and intervals "
            f"are unreliable. Use {alternatives(remedies)}.",
            **_subjects(equations, rare),
        )
    ]


def far_from_normal(equations: Equations, with_errors: bool) -> list[QuantileWarning]:
    """Whether too few rows are beyond the quantile for a normal to stand for the posterior.

    Its mean is right long before its spread is, and even for a rare term.
    """
    each = effective_rows(equations) / equations.effective_terms
    if with_errors:
        each = each.clip(
            max=_swaying_rows(equations.basis)[equations.smooths.linear].min(initial=np.inf)
        )
    beyond, needed = np.minimum(equations.tau, 1 - equations.tau) * each, NORMAL[with_errors]
    if not (thin := beyond < needed).any():
        return []
    return [
        note(
            "rough-normal",
            f"The normal approximation is rough at level {listing(equations.tau[thin])}, so an "
            'exact sampler took the place of sampler="laplace".',
            f"A term has about {roughly(beyond.min())} rows beyond the quantile, where the "
            f"approximation needs {needed}.",
        )
    ]


def milder(tau: Array) -> list[str]:
    """A less extreme level as a remedy, unless these are in the middle already."""
    return ["a less extreme level"] if np.minimum(tau, 1 - tau).min() <= MIDDLE else []


def influential_rows(equations: Equations, stretch: Array) -> list[QuantileWarning]:
    """Terms that a handful of outlying, noisy rows decide. `stretch` is se / posterior SD."""
    if stretch.max() < NOISY:
        return []
    share, basis = np.minimum(equations.tau, 1 - equations.tau)[:, None], equations.overview.basis
    few = (
        (stretch >= NOISY)
        & equations.smooths.linear
        & (share * _swaying_rows(basis) < SWAYING_ROWS)
    )
    few &= share * equations.frequency.sum() > 6 * SWAYING_ROWS  # Or else the whole tail is thin.
    few &= share * _rows_behind_terms(basis)[0] >= SWAYING_ROWS  # Or else a category is rare.
    if not few.any():
        return []
    remedies = ["the log of a skewed predictor", *milder(equations.tau[few.any(axis=1)])]
    return [
        doubt(
            "outlying-rows",
            f"A few rows with outlying predictors decide {_which(equations, few)}, so those "
            "intervals are unreliable.",
            f"Look at those rows, and try {alternatives(remedies)}.",
            **_subjects(equations, few),
        )
    ]


def require_like_rows(rows: Sequence[int]) -> None:
    """Raise unless tables with these numbers of rows could be imputed copies of one."""
    if max(rows) > UNEVEN * min(rows):
        raise ValueError(
            f"The fits have from {min(rows):,} to {max(rows):,} rows, so they are not to imputed "
            "copies of one table, as pool needs. Fit the same units in every copy. To combine "
            "separate samples, join their rows and fit once."
        )


def few_imputations(df: float) -> list[QuantileWarning]:
    """Given the least degrees of freedom that the number of imputed tables leaves any term."""
    if df >= LEAST_DF:
        return []
    return [
        note(
            "few-imputations",
            f"The imputed tables are too few for how much they differ: a term has at most {df:.1f} "
            "degrees of freedom, so its interval is very wide.",
            "It allows for that. Impute more tables to shorten it.",
        )
    ]


def effective_rows(equations: Equations) -> float:
    """Kish's effective sample size under any sampling weights."""
    weights = equations.weights[0] if equations.survey else equations.frequency
    return float(weights.sum() ** 2 / (weights**2 / equations.frequency).sum())


def _which(equations: Equations, chosen: Array) -> str:
    terms, levels = dict.fromkeys(equations.names[chosen.any(axis=0)]), chosen.any(axis=1)
    noun = "terms" if len(terms) > 1 else "term"
    return f"the {noun} {listing(terms)} at level {listing(equations.tau[levels])}"


def _subjects(equations: Equations, chosen: Array) -> dict[str, Array]:
    """The levels and terms of a warning about the `chosen` coefficients (L, p)."""
    return {
        "levels": equations.tau[chosen.any(axis=1)],
        "terms": equations.names[chosen.any(axis=0)],
    }


def _swaying_rows(basis: Basis) -> Array:
    """The effective number of rows in each coefficient's least squares estimate."""
    frequency = basis.counts
    to_terms = basis.to_beta / np.abs(basis.to_beta).max(axis=1, keepdims=True)
    second, fourth = np.zeros((2, len(basis.terms)))
    for rows in row_blocks(len(frequency)):
        sway = (to_terms @ basis.Z[:, rows]) ** 2
        second, fourth = second + sway @ frequency[rows], fourth + sway**2 @ frequency[rows]
    return second**2 / fourth


def _rows_behind_terms(basis: Basis) -> tuple[Array, Array]:
    """How many rows inform each term, or infinity if all do; and which terms are dummies."""
    counts, dummies = np.full(len(basis.terms), np.inf), []
    for k, column in enumerate(basis.X.T):
        first = column[:50]
        if np.unique(first).size > 3 and first.all():
            continue
        if not column.all():
            counts[k] = basis.counts[column != 0].sum()
        if np.unique(column[column != first[0]]).size <= 1:
            dummies.append(k)
    is_dummy = np.isin(np.arange(len(counts)), dummies)
    if basis.constant[dummies].all():
        return counts, is_dummy

    # A rare baseline or cell shows in no one column, but in how few rows sway a coefficient.
    counts[dummies] = np.minimum(counts[dummies], _swaying_rows(basis.only(is_dummy)))
    return np.where(basis.constant, np.inf, counts), is_dummy
