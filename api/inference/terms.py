"""From the name of a term, a factor or a smooth, to the coefficients that it stands for."""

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
from pymc_quantile.extensions.smooths.questions import tested_shapes
from pymc_quantile.extensions.surveys.sampling import SurveyDesign
from pymc_quantile.inference.layout import Layout
from pymc_quantile.prediction.checks import needs_dropped


@dataclass(frozen=True)
class NamedTerms:
    """Plain names, each of one column."""

    layout: Layout

    @property
    def quantity(self) -> str:
        """What an axis calls them."""
        return "Coefficient"

    @property
    def absorbed(self) -> Sequence[str]:
        """The names of any fixed effects."""
        return ()

    @property
    def clustered(self) -> Sequence[str]:
        """The names of any declared clusters and times."""
        return ()

    @property
    def linear(self) -> Array:
        """Which columns mean something alone."""
        return np.ones(len(self.layout.terms), bool)

    @property
    def subject(self) -> list[str]:
        """What a table's note says that they are of, and then anything else."""
        return [listing(self.layout.terms)]

    def columns(self, names: str | Sequence[str]) -> list[int]:
        """The positions of all the columns that the names stand for."""
        wholes, found = self.positions, set()
        for name in [names] if isinstance(names, str) else names:
            if (meant := _meant(name, wholes)) is None:
                raise ValueError(
                    f"There is no term {name!r}. The terms are {listing(self._others(name))}."
                )
            found |= set(wholes[meant])
        if not found:
            raise ValueError("Name at least one term.")
        return sorted(found)

    @cached_property
    def positions(self) -> dict[str, list[int]]:
        """The columns that each name stands for."""
        return self._wholes()

    def tested(self, names: str | Sequence[str]) -> list[int]:
        """The same, for a test."""
        return self.columns(names)

    def dropped_behind(self, names: str | Sequence[str]) -> list[str]:
        """The dropped terms that a test of these names would need."""
        return []

    def contrast(self, weights: Any) -> Array:
        """`{(level, term): weight}` as a vector (L p,), or NaN if it needs a dropped term."""
        return contrast_vector(weights, self.layout.tau, self.layout.terms)

    def forms(self, columns: list[int], beta: Gaussian) -> Array:
        """The linear forms (q, p) of a level's estimates that a test of these columns is about."""
        return np.eye(len(self.layout.terms))[columns]

    def factors(self, columns: Sequence[str]) -> list[frozenset[str]]:
        """What each column is the product of, which is the same for a:b and b:a."""
        return [frozenset([column]) for column in columns]

    def _wholes(self) -> dict[str, list[int]]:
        return {term: [k] for k, term in enumerate(self.layout.terms)}

    def _others(self, unknown: str) -> Sequence[str]:
        return self.layout.terms


@dataclass(frozen=True)
class FormulaTerms(NamedTerms):
    """A name may stand for many columns. A question that needs a dropped one has no answer."""

    design: Design

    @property
    def absorbed(self) -> Sequence[str]:
        return [grouping.name for grouping in self.design.formula.groupings if grouping.absorbed]

    @property
    def clustered(self) -> Sequence[str]:
        given = self.design.sampling.sources
        if isinstance(self.design.sampling, SurveyDesign):
            return [str(given.get("psu") or "survey design")]
        return [str(given[key] or key.replace("_", " ")) for key in DEPENDENCE if key in given]

    @property
    def linear(self) -> Array:
        return np.isin(self.layout.terms, self.design.formula.linear_terms)

    @property
    def subject(self) -> list[str]:
        formula = self.design.formula
        terms, others = formula.predictors.terms, (formula.instruments or formula.predictors).terms
        listed = {
            "Smooths": dict.fromkeys(curve.smooth for curve in formula.curves),
            "Instrumented": [term_name(term) for term in terms if term not in others],
            "Instruments": [term_name(term) for term in others if term not in terms],
        }
        return [formula.response_name, *(f"{k}: {', '.join(v)}" for k, v in listed.items() if v)]

    def tested(self, names: str | Sequence[str]) -> list[int]:
        columns = self.columns(names)
        warn(needs_dropped("This test", self.dropped_behind(names)))
        return columns

    def dropped_behind(self, names: str | Sequence[str]) -> list[str]:
        if not (aliases := self.design.aliases):
            return []
        terms = self.design.formula.terms
        every = FormulaTerms(self.layout._replace(terms=terms), self.design).columns(names)
        return aliases.needed(terms, np.eye(len(terms))[every])

    def contrast(self, weights: Any) -> Array:
        terms, tau = self.design.formula.terms, self.layout.tau
        whole = contrast_vector(weights, tau, terms).reshape(len(tau), -1)
        kept = np.isin(terms, self.layout.terms)
        for name in np.compress(whole.any(axis=0) & ~kept, terms).tolist():
            raise _dropped(name)
        if self.design.aliases and (needed := self.design.aliases.needed(terms, whole)):
            warn(needs_dropped("This contrast", needed))
            whole = np.full(whole.shape, np.nan)
        return whole[:, kept].ravel()

    def forms(self, columns: list[int], beta: Gaussian) -> Array:
        """A smooth gives only the shapes that the rows, and not its prior, decide (Wood, 2013)."""
        terms = self.layout.terms
        identity = np.eye(len(terms))
        chosen = np.isin(np.arange(len(terms)), columns)
        forms = []
        for curve in self.design.formula.curves:
            of_curve = np.isin(terms, column_names([curve]))
            if of_curve.any() and chosen[of_curve].all():
                chosen &= ~of_curve
                by_level = beta.marginals(len(self.layout.tau))
                forms.append(tested_shapes(curve, self.design, identity[of_curve], by_level))
        return np.vstack([identity[chosen], *forms])

    def factors(self, columns: Sequence[str]) -> list[frozenset[str]]:
        terms = sorted(self.design.formula.predictors.terms, key=len, reverse=True)
        patterns = [_pattern(term) for term in terms if len(term) > 1]
        found = (next(filter(None, (p.fullmatch(c) for p in patterns)), None) for c in columns)
        return [frozenset(m.groups() if m else [c]) for m, c in zip(found, columns, strict=True)]

    def labelled(self) -> dict[str, dict[str, int]]:
        """Each linear term's columns by their labels, such as "b" for `g[T.b]`. "" is no label."""
        terms = sorted(self.design.formula.predictors.terms, key=len, reverse=True)
        patterns = [(term, _pattern(term)) for term in terms if expressions([term])]
        found: dict[str, dict[str, int]] = {}
        for position in np.flatnonzero(self.linear).tolist():
            name, label = self.layout.terms[position], ""
            matches = ((term, pattern.fullmatch(name)) for term, pattern in patterns)
            if pair := next(((term, match) for term, match in matches if match), None):
                parts = zip(expressions([pair[0]]), pair[1].groups(), strict=True)
                inside = (part[len(factor.text) + 1 : -1] for factor, part in parts)
                name = term_name(pair[0])
                label = ", ".join(text.removeprefix("T.") for text in inside if text)
            own = found.setdefault(name, {})
            own[self.layout.terms[position] if label in own else label] = position
        return found

    def _wholes(self) -> dict[str, list[int]]:
        return _wholes(self.design, self.layout.terms)

    def _others(self, unknown: str) -> Sequence[str]:
        known = [*map(term_name, self.design.formula.predictors.terms)]
        if _meant(unknown, [*known, *_wholes(self.design, self.design.formula.terms)]):
            raise _dropped(unknown)
        return ["Intercept" if term == "1" else term for term in known]


def _meant(name: str, known: Collection[str]) -> str | None:
    """The one that it is, but for spaces or the order of its factors."""
    if name in known:
        return name
    for key in (unspaced, lambda text: sorted(unspaced(text).split(":"))):
        if len(alike := {other for other in known if key(other) == key(name)}) == 1:
            return alike.pop()
    return None


def _dropped(name: str) -> ValueError:
    return ValueError(
        f"The fit dropped {name!r}, as collinear or in screening, so it has no coefficient."
    )


def _wholes(design: Design, columns: Sequence[str]) -> dict[str, list[int]]:
    """The positions behind each name: of a column, a term, a curve, or a column of the data."""
    terms = sorted(design.formula.predictors.terms, key=len, reverse=True)
    by_term: dict[str, list[int]] = {}
    by_source: dict[str, list[int]] = {}
    patterns = [(term, _pattern(term)) for term in terms if expressions([term])]
    for position, column in enumerate(columns):
        for term, _ in [(term, form) for term, form in patterns if form.fullmatch(column)][:1]:
            by_term.setdefault(term_name(term), []).append(position)
            sources = {name for factor in expressions([term]) for name in factor.sources}
            if short := _without_options(term):
                by_source.setdefault(short, []).append(position)
            if len(sources) == 1:
                by_source.setdefault(sources.pop(), []).append(position)
    for curve in design.formula.curves:
        if curve.label is not None and curve.width:
            by_term[curve.name] = [columns.index(name) for name in column_names([curve])]
    return by_source | by_term | {column: [k] for k, column in enumerate(columns)}


def _without_options(term: Term) -> str | None:
    """`s(age)`, if the term is a smooth such as `s(age, k=10)`."""
    smooth = next((factor.tree for factor in expressions([term]) if factor.is_smooth), None)
    return (
        f"s({', '.join(map(ast.unparse, smooth.args))})" if isinstance(smooth, ast.Call) else None
    )


def _pattern(term: Term) -> re.Pattern[str]:
    """Its columns are its factors in turn, each with any label in brackets."""
    parts = (rf"({re.escape(factor.text)}(?:\[.*\])?)" for factor in expressions([term]))
    return re.compile(":".join(parts), re.DOTALL)
