"""The quantiles that the population would have if its covariates were those of another table.

    counterfactual = observed + (modelled for the new table - modelled for the fitted table)

The fit supplies only the difference, so any misfit that is common to both tables cancels.

The new rows may be the fitted units with some values changed, and each is then compared with
itself. Or they may be a separate sample, which is compared with all the fitted rows. A unit is one
row of the fitted table. A unit that has a frequency may stand in the fit as several copies, so the
n fitted rows can outnumber the units. A `Linearisation` holds estimates together with each row's
part in their error. p is the number of columns of the design matrix. A `Population` is the fit with
its rows, and an `Answer` holds the quantities to report, with their warnings.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import LIMITS, NewRows
from pymc_quantile.engine.data.sampling import WEIGHTS
from pymc_quantile.engine.gaussian import matrix_power
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.extensions.populations import checks
from pymc_quantile.extensions.populations.fitted import Population
from pymc_quantile.extensions.populations.influence import Linearisation
from pymc_quantile.extensions.populations.pairing import HOW_TO_SAY, UNMATCHED, UnitRows, pair
from pymc_quantile.extensions.populations.treatments import Answer
from pymc_quantile.extensions.series.grid import agree
from pymc_quantile.prediction.derived import DerivedColumns

TERMS = "observed", "counterfactual", "difference"


class Comparison(NamedTuple):
    """The m rows of a counterfactual table that count, and the fitted rows that they go against."""

    kind: str  # What the new rows were taken to be, for the printed header.
    used: Array  # A mask of the new table's rows that count.
    X: Array  # (m, p): those rows of the design. A unit that was fitted as copies has them here.
    weights: Array  # (m,)
    limits: Array  # (2, m): their lower and upper censoring limits.
    fitted_row: Array | None  # (m,): the fitted row that each replaces, unless they are a sample.
    baseline: Array  # (n,): the weight of each fitted row, or zero if it is not compared.
    moved: Array  # (p,): which columns of the design differ between the two sets of rows.
    warnings: list[QuantileWarning]
    changed: Sequence[str] = ()  # The columns of the table in which fitted units have new values.
    dropped: Sequence[str] = ()  # The terms that the fit dropped, and that this change needs.

    @classmethod
    def of(
        cls, population: Population, frame: pd.DataFrame, left_out: int, paired: bool | None
    ) -> Comparison:
        """Decide whether a table's rows are fitted units or a separate sample, and check them."""
        rows = population.predictor.typical().new_rows(frame, censored=False)
        weights = population.predictor.design.sampling.weights(frame)
        usable = ~np.isnan(rows.X).any(axis=1) & (weights > 0)
        if not usable.any():
            raise ValueError("The data has no complete rows that count, so it has no distribution.")
        new = UnitRows(frame.index, np.column_stack([_response(population, frame), rows.X]))
        matches = pair(_fitted_units(population), new, usable, paired)
        if matches is None:
            comparison = _separate_sample(population, frame, rows, usable)
        else:
            _require_only_fitted(population, new, matches, usable, left_out, paired)
            comparison = _same_units(population, frame, rows, matches)

        aliased = [term for term, mask in rows.aliased.items() if mask[comparison.used].any()]
        new_terms = TERMS[1:]  # The observed quantiles do not depend on the new rows.
        warnings = [
            *comparison.warnings,
            *checks.needs_dropped(dict.fromkeys(new_terms, (*aliased, *comparison.dropped))),
            *checks.far_outside(population.rows.basis, comparison.X, comparison.weights, new_terms),
        ]
        return comparison._replace(warnings=warnings)

    @property
    def rows(self) -> NewRows:
        """The rows, indexed by the positions of any fitted rows that they replace."""
        positions = range(len(self.X)) if self.fitted_row is None else self.fitted_row
        return NewRows(pd.Index(positions), self.X, *self.limits)

    @property
    def row_count(self) -> int:
        """The number of the new table's rows that count."""
        return int(self.used.sum())


def counterfactual(population: Population, data: Any, left_out: int, paired: bool | None) -> Answer:
    """The observed quantiles, those if the population's table were `data`, and their difference.

    `left_out` is how many rows of the fitted table the fit did not use. `paired` says whether the
    new rows are fitted units, or is None to infer that from the rows.
    """
    frame = table.as_frame(data)
    comparison = Comparison.of(population, frame, left_out, paired)
    population.require_limits(comparison.rows, comparison.weights)
    baseline = comparison.baseline
    if comparison.fitted_row is None:
        population = population.for_separate_sample()
        changed = _modelled_for_sample(population, frame, comparison)
        standard = baseline
    else:
        population = population.suited_to(comparison.changed)
        changed = _modelled_in_place(population, comparison.rows, comparison.weights)
        # Where rows keep their groups, the responses themselves show what new weights do.
        new_weights = np.bincount(comparison.fitted_row, comparison.weights, len(baseline))
        standard = new_weights if population.holds_groups else baseline

    compared = np.flatnonzero(standard)
    as_fitted = population.with_design(population.rows.basis.X[compared], compared)
    unchanged = _modelled_in_place(population, as_fitted, standard[compared])
    size = population.effective_size(baseline)
    before = population.reported(population.observed(baseline))
    after = population.reported(population.observed(standard, size) + changed - unchanged)
    terms = dict(zip(TERMS, (before, after, after - before), strict=True))

    sizes = dict.fromkeys(TERMS, size)
    warnings = [*comparison.warnings, *checks.few_beyond(population.levels, sizes)]
    warnings += population.warnings_on_changes(TERMS[1:])
    subject = f"the quantiles of another table, taken as {comparison.kind}{population.remark}"
    df = _cluster_df(population, baseline)
    return Answer(terms, subject, warnings, comparison.moved, df, comparison.row_count)


def has_response(population: Population, frame: pd.DataFrame) -> bool:
    """Whether a table has the columns from which the fit's response is computed."""
    response = population.predictor.design.formula.response
    return all(name in frame for factor in response.factors for name in factor.sources)


def _response(population: Population, frame: pd.DataFrame) -> Array:
    """The response in the new rows, or NaN if they lack it. It serves only to identify them."""
    if has_response(population, frame):
        return population.predictor.design.outcomes(frame)
    return np.full(len(frame), np.nan)


def _fitted_units(population: Population) -> UnitRows:
    """The label, the response and the row of the design of each unit in the fitted table."""
    first_copies = population.first_copies
    values = np.column_stack([population.recorded, population.rows.basis.X[first_copies]])
    return UnitRows(population.labels[first_copies], values)


def _require_only_fitted(
    population: Population,
    new: UnitRows,
    matches: Array,
    usable: Array,
    left_out: int,
    paired: bool | None,
) -> None:
    """Raise a ValueError unless any new rows that match no unit are ones that the fit left out."""
    is_unmatched = usable & (matches == UNMATCHED)
    count = is_unmatched.sum()
    if not count:
        return
    if count > left_out:
        raise ValueError(
            f"Some of these rows are fitted units, and {count:,} are not. Leave those out, to "
            "compare each unit with itself, or pass paired=False to take all as a separate sample."
        )
    has_every_unit = len(np.unique(matches[matches != UNMATCHED])) == len(population.first_copies)
    lacks_response = np.isnan(new.values[:, 0])
    are_incomplete = lacks_response[is_unmatched].all() and not lacks_response.all()
    if not (paired or has_every_unit or are_incomplete):
        raise ValueError(
            f"Some of these rows are fitted units, and {count:,} are not, so it is unclear "
            f"whether they are part of the fitted table. {HOW_TO_SAY}"
        )


def _same_units(
    population: Population, frame: pd.DataFrame, rows: NewRows, matches: Array
) -> Comparison:
    """Compare fitted units with themselves. The new table may omit some, or give them new weights.

    `matches` has the position among the fitted units of each new row, or UNMATCHED.
    """
    sampling = population.predictor.design.sampling
    fitted_X = population.rows.basis.X
    first_copies = population.first_copies
    copy_counts = np.diff(first_copies, append=len(fitted_X))
    is_present = (matches != UNMATCHED) & sampling.members(frame)
    if not any(sampling.is_in(frame, key) for key in WEIGHTS) or sampling.lacking_weights(frame):
        # The new table gives no weights, so each unit keeps its fitted weight.
        weights = np.add.reduceat(population.weights, first_copies)[matches]
    else:
        weights = sampling.weights(frame)
    used = is_present & (weights > 0)
    incomplete_count = np.count_nonzero(used & np.isnan(rows.X).any(axis=1))
    if incomplete_count:
        raise ValueError(
            f"{incomplete_count:,} of the fitted rows lack a value in this table, so the two "
            "populations would differ in who is counted. Fill those values, or drop those rows."
        )

    # Each new row is repeated once for every copy of its unit, and its weight is split among them.
    units = matches[used]
    repeats = copy_counts[units]
    new_row = np.repeat(np.arange(len(units)), repeats)
    copy_number = np.arange(len(new_row)) - (repeats.cumsum() - repeats)[new_row]
    fitted_row = first_copies[units][new_row] + copy_number
    X = rows.X[used][new_row]
    copies = frame[used].iloc[new_row]
    _require_same_groups(population, copies, fitted_row)
    changed, dropped = _changed_columns(population, copies, fitted_row)
    copy_weights = (weights[used] / repeats)[new_row]

    is_compared = np.repeat(np.isin(np.arange(len(first_copies)), matches[is_present]), copy_counts)
    baseline = population.weights * is_compared
    moved = ~np.isclose(X, fitted_X[fitted_row], rtol=1e-9, atol=0).all(axis=0)
    new_weights = np.bincount(fitted_row, copy_weights, len(fitted_X))
    new_shares = new_weights / new_weights.sum()
    if not np.allclose(new_shares, baseline / baseline.sum(), rtol=1e-6, atol=0):
        moved[:] = True  # New weights change the distribution of every column.
    kind = "fitted units" if is_compared.all() else "some of the fitted units, against themselves"
    limits = _limits(population, copies, fitted_row)
    return Comparison(
        kind, used, X, copy_weights, limits, fitted_row, baseline, moved, [], changed, dropped
    )


def _require_same_groups(population: Population, frame: pd.DataFrame, fitted_row: Array) -> None:
    """Raise a ValueError if a row of `frame` is not in the groups of its `fitted_row`.

    A table that lacks a factor's labels is taken to keep them.
    """
    predictor = population.predictor
    if predictor.effects is None:
        return
    factors = zip(predictor.design.formula.groupings, predictor.effects.fitted.factors, strict=True)
    for grouping, factor in factors:
        if not set(grouping.columns) <= {*frame.columns, *frame.index.names}:
            continue
        fitted = grouping.labels.take(factor.codes[fitted_row])
        new = Rows.of(frame, grouping.columns).plain(grouping.columns)
        if not all(agree(fitted.columns[name], new.columns[name], True) for name in new.columns):
            raise ValueError(
                f"A counterfactual keeps each row in its groups, and this table changes "
                f"{grouping.name!r}. To move rows between a few large groups, write those in the "
                "formula as a category, with C()."
            )


def _limits(population: Population, frame: pd.DataFrame, fitted_row: Array | None) -> Array:
    """The censoring limits (2, m) of new rows: the table's own, or else those that were fitted."""
    arguments = population.predictor.design.arguments
    limits = []
    for key, fitted in zip(LIMITS, population.limits, strict=True):
        name = arguments.get(key)
        if isinstance(name, str) and name in frame:
            limit = frame[name].to_numpy(dtype=float, na_value=np.nan)
        elif fitted_row is not None:
            limit = fitted[fitted_row]
        else:
            limit = np.full(len(frame), fitted[0] if (fitted == fitted[0]).all() else np.nan)
        if np.isnan(limit).any():
            raise ValueError(
                f"The fitted rows had their own limits, and some of these rows have no {key} one. "
                f"Fit with {key}= as a column's name, and fill that column in this table."
            )
        limits.append(limit)
    return np.array(limits)


def _changed_columns(
    population: Population, frame: pd.DataFrame, fitted_row: Array
) -> tuple[list[str], list[str]]:
    """The columns in which `frame` differs from the fitted rows, and any dropped terms they move.

    Each row of `frame` replaces the fitted row at the position that `fitted_row` gives. It is an
    error if a column changes, but not a column that holds its square or product.
    """
    design = population.predictor.design
    old = population.changes.rows.take(fitted_row)
    names = [name for name in design.formula.predictors.columns if name in frame]
    new = design.formula.plain(Rows.of(frame, names))
    changed = [name for name in names if not agree(old.columns[name], new.columns[name], True)]
    if not changed:
        return [], []
    for derivation in DerivedColumns.of(design).involving(changed):
        is_stale = derivation.target not in changed and derivation.is_broken_by(changed)
        if derivation.kind == "formula" and is_stale:
            raise ValueError(
                f"{derivation.finding} {derivation.remedy} Or change both in this table."
            )
    if not (design.aliases and population.holds_groups):
        return changed, []
    after = design.formula.design(Rows(old.columns | new.columns, old.size))
    return changed, population.dropped_terms(design.formula.design(old), after)


def _modelled_in_place(population: Population, rows: NewRows, weights: Array) -> Linearisation:
    """The population quantiles that the fit gives to rows, each of which replaces a fitted row.

    Each row's part in the error is credited to that fitted row. The rows are taken in the fitted
    order, so that an unchanged table gives exactly the same numbers however it is sorted.
    """
    order = np.argsort(rows.index, kind="stable")
    in_order = NewRows(*(field[order] for field in (rows.index, rows.X, rows.lower, rows.upper)))
    modelled = population.modelled(in_order, weights[order])
    of_rows = np.zeros((len(population.weights), len(modelled.estimate)))
    np.add.at(of_rows, in_order.index, modelled.of_rows)
    return replace(modelled, of_rows=of_rows)


def _separate_sample(
    population: Population, frame: pd.DataFrame, rows: NewRows, used: Array
) -> Comparison:
    """Compare a separate sample, which has its own weights, with all the fitted rows."""
    sampling = population.predictor.design.sampling
    if len(frame) > 1:
        sampling.require_population(frame)
        sampling.require_weights(frame)
    weights = sampling.weights(frame)
    moved = np.ones(rows.X.shape[1], bool)
    warnings = checks.left_out(int(np.count_nonzero(weights)), int(used.sum()))
    limits = _limits(population, frame[used], None)
    kind = "a separate sample"
    baseline = population.weights
    return Comparison(
        kind, used, rows.X[used], weights[used], limits, None, baseline, moved, warnings
    )


def _modelled_for_sample(
    population: Population, frame: pd.DataFrame, comparison: Comparison
) -> Linearisation:
    """The population quantiles that the fit gives to a separate sample, with its sampling error."""
    sampling = population.predictor.sampling
    used = comparison.used
    changed = population.modelled(comparison.rows, comparison.weights)

    # The new rows' sampling error is independent of the fitted rows', so it is recorded apart.
    influences = changed.of_rows
    dependence, _ = sampling.dependence(frame, used)
    if dependence:
        covariance = dependence.covariance(influences.__getitem__)
    else:
        covariance = influences.T @ (influences / sampling.counts(frame)[used, None])
    of_fitted_rows = np.zeros((len(population.weights), len(changed.estimate)))
    return replace(changed, of_rows=of_fitted_rows, of_others=matrix_power(covariance, 0.5))


def _cluster_df(population: Population, baseline: Array) -> float:
    """The degrees of freedom: one less than the clusters among the compared rows, or infinity.

    The compared rows, where `baseline` is positive, may lie in far fewer clusters than the fit has.
    """
    clusters = population.rows.dependence.clusters
    if not clusters:
        return np.inf
    count = min(len(np.unique(cluster[baseline > 0])) for cluster in clusters)
    if count < 2:
        raise ValueError("These rows lie in one cluster or PSU, and a variance needs several.")
    return count - 1
