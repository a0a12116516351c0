"""Checks that some fits are of one model, and to copies of one table, as Rubin's rules need.

Imputed tables differ a little, so the library may have made different choices for each, such as how
to treat tied responses. Those must agree too. Each error names the difference and its remedy.

A fit's "specification" is its record of the arguments that define its model. Fits that were saved
by older versions have none. To pool fits is to combine them by Rubin's rules.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_quantile.engine.data.design import LAG_TIME, LIMITS
from pymc_quantile.engine.formula.syntax import term_name
from pymc_quantile.engine.levels import unspaced
from pymc_quantile.engine.tables.labels import with_whole_labels
from pymc_quantile.engine.wording import exactly, listing
from pymc_quantile.estimates import Estimates
from pymc_quantile.fit import Fit
from pymc_quantile.storage.old_reports import specified_prior

SAME_MODEL = "Fit the same model to every table."
# Two resolutions (rounding steps) may differ by this share, if the library chose them both.
MAX_RESOLUTION_GAP = 0.1
# Clusters that were given as arrays count as the same if their numbers are within this factor.
MAX_CLUSTER_COUNT_RATIO = 1.5
# The tables' numbers of rows may differ by this factor, as a subset by an imputed column does.
MAX_ROW_COUNT_RATIO = 1.25

Specification = Mapping[str, str | float | None]


def require_one_model(fits: Sequence[Estimates]) -> None:
    """Raise a ValueError that names the first difference, or a fit that cannot be pooled."""
    for number, fit in enumerate(fits, 1):
        _require_poolable(fit, number)
    are_recorded = all(fit._report.model.specification for fit in fits)
    specifications = [_specification(fit, are_recorded) for fit in fits]
    if any(fit._layout.is_resampled for fit in fits):
        # A fit whose response is heavily tied resamples its data in place of sampling a posterior.
        # It then ignores the option `efficient=`, which the other fits may have kept.
        for specification in specifications:
            specification.pop("efficient", None)

    expected = _traits(fits[0], specifications[0])
    _require_ties_alike(fits, specifications)
    for number, (fit, specification) in enumerate(zip(fits, specifications, strict=True), 1):
        traits = _traits(fit, specification)
        for name in expected:
            difference = _difference(expected[name], traits[name])
            if difference:
                raise ValueError(
                    f"Fits 1 and {number} differ in their {name}: {difference}. {SAME_MODEL}"
                )
    _require_like_clusters(fits)


def require_like_rows(row_counts: Sequence[int]) -> None:
    """Raise unless tables with these numbers of rows could be imputed copies of one."""
    fewest = min(row_counts)
    most = max(row_counts)
    if most > MAX_ROW_COUNT_RATIO * fewest:
        raise ValueError(
            f"The fits have from {fewest:,} to {most:,} rows, so they are not to imputed "
            "copies of one table, as pool needs. Fit the same units in every copy. To combine "
            "separate samples, join their rows and fit once."
        )


def _difference(first: list[object], second: list[object]) -> str | None:
    """A phrase for how two lists differ, or None if they have the same items in any order."""
    only_first = [item for item in first if item not in second]
    only_second = [item for item in second if item not in first]
    if only_first and only_second:
        return f"one has {listing(only_first)}, and the other {listing(only_second)}"
    if only_first or only_second:
        return f"only one has {listing(only_first + only_second)}"
    return None


def _require_poolable(fit: Estimates, number: int) -> None:
    """Raise if a fit is of a kind that cannot be pooled. `number` is its place, from one."""
    if fit._layout.imputations:
        reason = "is pooled already. Pool all the tables' own fits at once"
    elif fit._layout.threshold:
        reason = "is from Tail, whose posterior is too skewed for Rubin's rules"
    elif isinstance(fit, Fit) and fit._effects:
        reason = "has group effects. Write the groups as a category, and pass cluster="
    else:
        return
    raise ValueError(f"Fit {number} cannot be pooled: it {reason}.")


def _specification(fit: Estimates, is_recorded: bool) -> dict[str, str | float | None]:
    """A fit's arguments by name.

    Unless every fit recorded its specification, only those that an older saved fit shows are used.
    """
    model = fit._report.model
    if is_recorded:
        return dict(model.specification)
    arguments = dict(fit._design.arguments) if isinstance(fit, Fit) else {}
    arguments.pop(LAG_TIME, None)
    return arguments | {"prior": specified_prior(model.prior)}


def _traits(fit: Estimates, specification: Specification) -> dict[str, list[object]]:
    """Everything that must be the same in every fit, under the names that a message uses."""
    model = fit._report.model
    question = fit._report.question  # What a derived result, as of `Fit.decompose`, estimates.
    smooths = [curve.smooth for curve in fit._design.formula.curves] if isinstance(fit, Fit) else []
    terms = np.compress(fit._terms.linear, with_whole_labels(fit._layout.terms)).tolist()
    arguments = [
        _argument(name, value)
        for name, value in specification.items()
        if name not in ("prior", "resolution")
    ]
    return {
        "kind": [type(fit).__name__],
        "template": [model.title],
        "response": [fit._terms.subject[0]],
        "levels": fit._layout.tau.tolist(),
        "question": [question.subject, unspaced(model.formula)] if question else [],
        "smooths": list(dict.fromkeys(smooths)),
        "terms": terms,
        "instruments": _instruments(fit),
        "prior": [specification["prior"]],
        "survey design": [model.details["Survey"]] if "Survey" in model.details else [],
        "arguments": arguments,
    }


def _instruments(fit: Estimates) -> list[object]:
    """The names of a fit's instruments and exogenous terms, or none if it has no instruments."""
    instruments = fit._design.formula.instruments if isinstance(fit, Fit) else None
    return [term_name(term) for term in instruments.terms] if instruments else []


def _argument(name: str, value: str | float | None) -> str:
    """An argument as a message shows it, such as "lower=0". An array shows only its name."""
    if value is None:
        return f"{name}="
    return f"{name}={value if isinstance(value, str) else exactly(value)}"


def _require_ties_alike(fits: Sequence[Estimates], specifications: Sequence[Specification]) -> None:
    """Raise unless every fit treated its tied responses in the same way.

    The library may take a heap of equal responses as a censoring limit, or spread rounded responses
    over their resolution, the step to which they were rounded. Either changes what a fit estimates,
    and only some tables may call for it.
    """
    _require_same_limits(fits, specifications)
    _require_same_resolution(fits, specifications)


def _require_same_limits(
    fits: Sequence[Estimates], specifications: Sequence[Specification]
) -> None:
    """Raise if a heap was taken as a censoring limit in some fit, and the fits' limits differ."""
    if not any(_has_warning(fit, "heap-as-limit") for fit in fits):
        return
    for name, outermost in zip(LIMITS, (min, max), strict=True):
        limits = [specification.get(name, "none") for specification in specifications]
        numbers = [limit for limit in limits if isinstance(limit, float)]
        if numbers and len(set(limits)) > 1:
            raise ValueError(
                f"A heap of responses was taken as the limit {name}= in some of these tables, and "
                "not in the same way in all, so their fits estimate different things. Pass "
                f"{_argument(name, outermost(numbers))} to every fit, and clip any imputed "
                "response that lies beyond it."
            )


def _require_same_resolution(
    fits: Sequence[Estimates], specifications: Sequence[Specification]
) -> None:
    """Raise unless the fits spread their responses over about the same step, or none did."""
    were_spread = [_has_warning(fit, "spread-response") for fit in fits]
    steps = [float(specification.get("resolution") or 0) for specification in specifications]
    if not any(steps):  # An older saved fit has no step, and only its warning shows a spread.
        if len(set(were_spread)) > 1:
            raise ValueError(
                "Only some of these fits have the warning 'spread-response', so they estimate "
                "different things. Pass resolution= to every fit, as that warning says."
            )
        return
    tolerance = MAX_RESOLUTION_GAP if all(were_spread) else 1e-6
    if min(steps) < max(steps) * (1 - tolerance):
        shown = " or ".join(dict.fromkeys(f"{step:g}" if step else "none" for step in steps))
        raise ValueError(
            f"These fits differ in their resolution, which is {shown}, so they estimate different "
            f"things. Pass resolution={max(steps):g} to every fit."
        )


def _require_like_clusters(fits: Sequence[Estimates]) -> None:
    """Raise if the fits whose clusters were given as arrays have very different numbers of them.

    An array has no name, so only that number can show that two fits were clustered differently.
    """
    counts = [
        fit._rows.record.equations.dependence.counts[0]
        for fit in fits
        if isinstance(fit, Fit) and fit._rows.record and _has_unnamed_clusters(fit)
    ]
    if counts and max(counts) > MAX_CLUSTER_COUNT_RATIO * min(counts):
        raise ValueError(
            f"These fits differ in their clusters, of which they have from {min(counts):,} to "
            f"{max(counts):,}. Pass the same cluster= or survey= to every fit."
        )


def _has_unnamed_clusters(fit: Fit) -> bool:
    """Whether a fit's clusters, or its survey's primary sampling units, were given as an array."""
    sources = fit._design.sampling.sources
    return any(key in sources and sources[key] is None for key in ("cluster", "psu"))


def _has_warning(fit: Estimates, code: str) -> bool:
    return any(warning.code == code for warning in fit.warnings)
