"""From the name of a term, a factor or a smooth, to the coefficients that it stands for."""

import ast
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from pymc_quantile.adjustments.checks.predictions import needs_dropped
from pymc_quantile.adjustments.checks.warning import warn
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.formula.syntax import Term, expressions, term_name
from pymc_quantile.engine.gaussian import Gaussian, triangular_root
from pymc_quantile.engine.levels import contrast_vector, unspaced
from pymc_quantile.engine.smooths.curves import column_names
from pymc_quantile.engine.wording import listing
from pymc_quantile.results.layout import Layout


def columns_of(names: str | Sequence[str], design: Design, layout: Layout) -> list[int]:
    """The positions of all the columns that the names stand for."""
    wholes, found = _wholes(design, layout.terms), set()
    for name in [names] if isinstance(names, str) else names:
        if (meant := _meant(name, wholes)) is None:
            known = [*map(term_name, design.formula.predictors.terms)]
            if _meant(name, [*known, *_wholes(design, design.formula.terms)]):
                raise _dropped(name)
            known = ["Intercept" if term == "1" else term for term in known]
            raise ValueError(f"There is no term {name!r}. The terms are {listing(known)}.")
        found |= set(wholes[meant])
    if not found:
        raise ValueError("Name at least one term.")
    return sorted(found)


def tested_columns(names: str | Sequence[str], design: Design, layout: Layout) -> list[int]:
    """The same, with a warning if a test of them needs a term that was dropped."""
    columns, terms = columns_of(names, design, layout), design.formula.terms
    if design.aliases:
        asked = np.eye(len(terms))[columns_of(names, design, layout._replace(terms=terms))]
        warn(needs_dropped("This test", design.aliases.needed(terms, asked)))
    return columns


def contrast_of(weights: Any, design: Design, layout: Layout) -> Array:
    """`{(level, term): weight}` as a vector (L p,), with the same warning."""
    terms = design.formula.terms
    whole = contrast_vector(weights, layout.tau, terms).reshape(len(layout.tau), -1)
    kept = np.isin(terms, layout.terms)
    for name in np.compress(whole.any(axis=0) & ~kept, terms).tolist():
        raise _dropped(name)
    if design.aliases:
        warn(needs_dropped("This contrast", design.aliases.needed(terms, whole)))
    return whole[:, kept].ravel()


def factors_of(design: Design, columns: Sequence[str]) -> list[frozenset[str]]:
    """What each column is the product of, which is the same for a:b and b:a."""
    terms = sorted(design.formula.predictors.terms, key=len, reverse=True)
    patterns = [_pattern(term) for term in terms if len(term) > 1]
    matches = (next(filter(None, (form.fullmatch(c) for form in patterns)), None) for c in columns)
    return [frozenset(m.groups() if m else [c]) for m, c in zip(matches, columns, strict=True)]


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


def forms_of(columns: list[int], design: Design, layout: Layout, beta: Gaussian) -> Array:
    """The linear forms (q, p) of a level's coefficients that a test of these columns is about.

    A smooth gives only the shapes that the rows, and not its prior, decide (Wood, 2013).
    """
    identity, chosen = np.eye(len(layout.terms)), np.isin(np.arange(len(layout.terms)), columns)
    forms, formula = [], design.formula
    for curve in formula.curves:
        own = np.isin(layout.terms, column_names([curve]))
        if not (own.any() and chosen[own].all()):
            continue
        chosen &= ~own
        given = formula.smooth_arguments(design.sample)[curve.smooth]
        heights = triangular_root(curve.columns(given).T).T @ identity[own]
        spreads = [heights @ frame.scale for frame in beta.marginals(len(layout.tau))]
        axes, sizes, _ = np.linalg.svd(np.hstack([s / np.linalg.norm(s, 2) for s in spreads]))
        forms.append(axes[:, : round(np.sum(sizes**2) / sizes[0] ** 2)].T @ heights)
    return np.vstack([identity[chosen], *forms])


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
