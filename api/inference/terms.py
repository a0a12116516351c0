"""Look up the coefficients that a user means by a name, for tests, contrasts and plots.

A term of a formula, such as `region:age`, is a product of factors, and may fill several columns
of the design, such as `region[T.north]:age`. Each column has one coefficient at each quantile
level. A user may name a column, a whole term, a smooth, or a covariate with all its transforms.

There are L levels and p columns, whose names the fit keeps in `layout.terms`. The formula may have
more, since a fit drops the columns that are collinear with others.
"""

import ast
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.dependence import DEPENDENCE
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.formula.syntax import Term, expressions, term_name
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.levels import contrast_vector, unspaced
from pymc_quantile.engine.warning import warn
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.smooths.curves import column_names
from pymc_quantile.extensions.smooths.questions import tested_components
from pymc_quantile.extensions.surveys.sampling import SurveyDesign
from pymc_quantile.inference.layout import Layout
from pymc_quantile.inference.ratios import Logarithm
from pymc_quantile.prediction.checks import needs_dropped


@dataclass(frozen=True)
class NamedTerms:
    """The names of a result's quantities, in the simple case where each name is one column."""

    layout: Layout

    @property
    def quantity(self) -> str:
        """The label for a plot's axis of estimates."""
        return "Coefficient"

    @property
    def absorbed(self) -> Sequence[str]:
        """The names of any fixed effects."""
        return ()

    @property
    def clustered(self) -> Sequence[str]:
        """The names of any clusters and times that the user declared."""
        return ()

    @property
    def linear(self) -> Array:
        """A mask (p,) of the columns whose coefficients mean something alone, unlike a smooth's."""
        return np.ones(len(self.layout.terms), bool)

    @property
    def prominent(self) -> Array:
        """A mask (p,) of the columns that a printed result, a table and a plot show by default."""
        return self.linear

    @property
    def subject(self) -> list[str]:
        """Notes for a regression table: first what was modelled, and then any further remarks."""
        return [listing(self.layout.terms)]

    def logarithm(self) -> Logarithm:
        """How the estimates are logs of ratios. Raises if they are not."""
        return Logarithm.of(self.subject[0])

    def columns(self, names: str | Sequence[str]) -> list[int]:
        """The sorted positions of all the columns that the names stand for."""
        requested = [names] if isinstance(names, str) else names
        columns: set[int] = set()
        for name in requested:
            known_name = _matching_name(name, self.positions)
            if known_name is None:
                suggestions = listing(self._suggestions(name))
                raise ValueError(f"There is no term {name!r}. The terms are {suggestions}.")
            columns |= set(self.positions[known_name])
        if not columns:
            raise ValueError("Name at least one term.")
        return sorted(columns)

    @cached_property
    def positions(self) -> dict[str, list[int]]:
        """Every name that a user may give, with the positions of the columns that it stands for."""
        return self._positions_by_name()

    def tested(self, names: str | Sequence[str]) -> list[int]:
        """The positions of the columns that a test of these names is about."""
        return self.columns(names)

    def dropped_terms_needed(self, names: str | Sequence[str]) -> list[str]:
        """The columns that a test of these names would need, but that the fit dropped."""
        return []

    def contrast(self, weights: Any) -> Array:
        """Turn `{(level, term): weight}` into a vector (L p,) of weights for the coefficients."""
        return contrast_vector(weights, self.layout.tau, self.layout.terms)

    def forms(self, columns: list[int], beta: Gaussian) -> Array:
        """The weights (q, p) of the q sums of coefficients that a test of these columns checks."""
        return np.eye(len(self.layout.terms))[columns]

    def factors(self, columns: Sequence[str]) -> list[frozenset[str]]:
        """The set of factors that each column multiplies, which is the same for a:b and b:a."""
        return [frozenset([column]) for column in columns]

    def _positions_by_name(self) -> dict[str, list[int]]:
        """Build `positions`. A subclass adds the names that stand for several columns."""
        return {term: [position] for position, term in enumerate(self.layout.terms)}

    def _suggestions(self, unknown: str) -> Sequence[str]:
        """The names to list in the error for a name that is unknown."""
        return self.layout.terms


@dataclass(frozen=True)
class FormulaTerms(NamedTerms):
    """The names of a formula's coefficients, where one name may stand for many columns."""

    design: Design

    @property
    def absorbed(self) -> Sequence[str]:
        return [grouping.name for grouping in self.design.formula.groupings if grouping.absorbed]

    @property
    def clustered(self) -> Sequence[str]:
        # An argument that was given as an array has no column name, and gets a general one.
        sources = self.design.sampling.sources
        if isinstance(self.design.sampling, SurveyDesign):
            return [str(sources.get("psu") or "survey design")]
        return [str(sources[key] or key.replace("_", " ")) for key in DEPENDENCE if key in sources]

    @property
    def linear(self) -> Array:
        return np.isin(self.layout.terms, self.design.formula.linear_terms)

    @property
    def subject(self) -> list[str]:
        """Notes for a regression table: the response's name, then any special terms."""
        formula = self.design.formula
        terms = formula.predictors.terms
        instruments = (formula.instruments or formula.predictors).terms
        offsets = formula.offset.terms if formula.offset else ()
        names_by_heading = {
            "With a coefficient of one": [term_name(term) for term in offsets],
            "Smooths": dict.fromkeys(curve.smooth for curve in formula.curves),
            "Instrumented": [term_name(term) for term in terms if term not in instruments],
            "Instruments": [term_name(term) for term in instruments if term not in terms],
        }
        remarks = [
            f"{heading}: {', '.join(names)}" for heading, names in names_by_heading.items() if names
        ]
        return [formula.response_name, *remarks]

    def logarithm(self) -> Logarithm:
        return Logarithm.of(self.subject[0], self.design.response.values)

    def tested(self, names: str | Sequence[str]) -> list[int]:
        """The positions of the columns to test, with a warning if the test needs a dropped one."""
        columns = self.columns(names)
        warn(needs_dropped("This test", self.dropped_terms_needed(names)))
        return columns

    def dropped_terms_needed(self, names: str | Sequence[str]) -> list[str]:
        aliases = self.design.aliases
        if not aliases:
            return []
        all_columns = self.design.formula.terms
        before_dropping = FormulaTerms(self.layout._replace(terms=all_columns), self.design)
        return aliases.needed(all_columns, np.eye(len(all_columns))[before_dropping.columns(names)])

    def contrast(self, weights: Any) -> Array:
        """Turn `{(level, term): weight}` into a vector (L p,) of weights for the coefficients.

        Naming a dropped column is an error. If the contrast names only fitted columns, but cannot
        be told apart from a dropped one, there is a warning and the vector is NaN.
        """
        all_columns = self.design.formula.terms
        tau = self.layout.tau
        by_level = contrast_vector(weights, tau, all_columns).reshape(len(tau), -1)
        is_fitted = np.isin(all_columns, self.layout.terms)
        named_but_dropped = np.compress(by_level.any(axis=0) & ~is_fitted, all_columns).tolist()
        if named_but_dropped:
            raise _dropped_error(named_but_dropped[0])
        aliases = self.design.aliases
        needed = aliases.needed(all_columns, by_level) if aliases else []
        if needed:
            warn(needs_dropped("This contrast", needed))
            by_level = np.full(by_level.shape, np.nan)
        return by_level[:, is_fitted].ravel()

    def forms(self, columns: list[int], beta: Gaussian) -> Array:
        """The weights (q, p) of the q sums of coefficients that a test of these columns checks.

        An ordinary column is tested by itself. A whole smooth is tested only in the shapes that
        the data decide, and not in those that its prior does (Wood, 2013).
        """
        terms = self.layout.terms
        identity = np.eye(len(terms))
        tested_singly = np.isin(np.arange(len(terms)), columns)
        shapes = []
        for curve in self.design.formula.curves:
            in_curve = np.isin(terms, column_names([curve]))
            if in_curve.any() and tested_singly[in_curve].all():
                tested_singly &= ~in_curve
                by_level = beta.marginals(len(self.layout.tau))
                shapes.append(tested_components(curve, self.design, identity[in_curve], by_level))
        return np.vstack([identity[tested_singly], *shapes])

    def factors(self, columns: Sequence[str]) -> list[frozenset[str]]:
        interactions = [pair for pair in _term_patterns(self.design) if len(pair[0]) > 1]
        factors = []
        for column in columns:
            term, parts = _term_of(column, interactions)
            factors.append(frozenset([column] if term is None else parts))
        return factors

    def labelled(self) -> dict[str, dict[str, int]]:
        """For each term but the smooths, the positions of its columns by their short labels.

        The label of `g[T.b]` is "b", and that of a plain numeric column is "". If a label would
        repeat within a term, the column's full name is used instead.
        """
        patterns = _term_patterns(self.design)
        by_term: dict[str, dict[str, int]] = {}
        for position in np.flatnonzero(self.linear).tolist():
            column = self.layout.terms[position]
            name = column
            label = ""
            term, parts = _term_of(column, patterns)
            if term is not None:
                name = term_name(term)
                in_brackets = [
                    part[len(factor.text) + 1 : -1]
                    for factor, part in zip(expressions([term]), parts, strict=True)
                ]
                label = ", ".join(text.removeprefix("T.") for text in in_brackets if text)
            by_label = by_term.setdefault(name, {})
            by_label[column if label in by_label else label] = position
        return by_term

    def parts(self, column: str) -> dict[str, str]:
        """The label that each factor has in a column's name, by the factor's text.

        For `g[T.b]:x`, the label of g is "T.b", and that of x is "".
        """
        term, parts = _term_of(column, _term_patterns(self.design))
        factors = expressions([term]) if term else []
        return {
            factor.text: part[len(factor.text) + 1 : -1]
            for factor, part in zip(factors, parts, strict=True)
        }

    def _positions_by_name(self) -> dict[str, list[int]]:
        return _formula_positions(self.design, self.layout.terms)

    def _suggestions(self, unknown: str) -> Sequence[str]:
        """The formula's terms. Raises a clearer error if the fit dropped the `unknown` one."""
        term_names = [term_name(term) for term in self.design.formula.predictors.terms]
        before_dropping = _formula_positions(self.design, self.design.formula.terms)
        if _matching_name(unknown, [*term_names, *before_dropping]):
            raise _dropped_error(unknown)
        return ["Intercept" if name == "1" else name for name in term_names]


def _matching_name(name: str, known: Collection[str]) -> str | None:
    """The one known name that matches `name`, ignoring spaces or the order of factors; or None."""
    if name in known:
        return name

    def sorted_factors(text: str) -> list[str]:
        return sorted(unspaced(text).split(":"))

    for normalised in (unspaced, sorted_factors):
        matches = {other for other in known if normalised(other) == normalised(name)}
        if len(matches) == 1:
            return matches.pop()
    return None


def _dropped_error(name: str) -> ValueError:
    return ValueError(
        f"The fit dropped {name!r}, as collinear or in screening, so it has no coefficient."
    )


def _formula_positions(design: Design, columns: Sequence[str]) -> dict[str, list[int]]:
    """Map every name that a user may give to the positions in `columns` that it stands for.

    A name may be that of a column, of a term or one curve of a smooth, or of a covariate, which
    stands for every term that reads it alone. If names clash, they take precedence in that order.
    """
    by_term: dict[str, list[int]] = {}
    by_covariate: dict[str, list[int]] = {}
    patterns = _term_patterns(design)
    for position, column in enumerate(columns):
        term, _ = _term_of(column, patterns)
        if term is None:
            continue
        by_term.setdefault(term_name(term), []).append(position)
        if short_name := _smooth_without_options(term):
            by_covariate.setdefault(short_name, []).append(position)
        covariates = {name for factor in expressions([term]) for name in factor.sources}
        if len(covariates) == 1:
            by_covariate.setdefault(covariates.pop(), []).append(position)
    for curve in design.formula.curves:
        if curve.label is not None and curve.width:
            by_term[curve.name] = [columns.index(name) for name in column_names([curve])]
    by_column = {column: [position] for position, column in enumerate(columns)}
    return by_covariate | by_term | by_column


def _smooth_without_options(term: Term) -> str | None:
    """The short name `s(age)` of a smooth such as `s(age, k=10)`, or None for any other term."""
    call = next((factor.tree for factor in expressions([term]) if factor.is_smooth), None)
    if not isinstance(call, ast.Call):
        return None
    return f"s({', '.join(map(ast.unparse, call.args))})"


def _term_patterns(design: Design) -> list[tuple[Term, re.Pattern[str]]]:
    """Pair each term but the intercept with a pattern that matches the names of its columns.

    A column's name is its factors joined by colons, each with any label in brackets. Longer terms
    come first, because the pattern for `a` would also match the column `a[x]:b[y]`.
    """
    patterns = []
    for term in sorted(design.formula.predictors.terms, key=len, reverse=True):
        parts = [rf"({re.escape(factor.text)}(?:\[.*\])?)" for factor in expressions([term])]
        if parts:
            patterns.append((term, re.compile(":".join(parts), re.DOTALL)))
    return patterns


def _term_of(
    column: str, patterns: Sequence[tuple[Term, re.Pattern[str]]]
) -> tuple[Term | None, tuple[str, ...]]:
    """The first term whose pattern matches a column, or None, and the name's part for each factor.

    For example, `g[T.b]:x` has the parts `g[T.b]` and `x`.
    """
    for term, pattern in patterns:
        if match := pattern.fullmatch(column):
            return term, match.groups()
    return None, ()
