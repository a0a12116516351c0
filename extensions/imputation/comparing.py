"""Whether some fits are of one model, as Rubin's rules need, and otherwise how they differ."""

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
LIKE_STEPS = 0.1  # The share by which two resolutions may differ, if the library chose them both.
LIKE_CLUSTERS = 1.5  # The factor by which the numbers of clusters in two unnamed arrays may differ.

Specification = Mapping[str, str | float | None]


def require_one_model(fits: Sequence[Estimates]) -> None:
    """Raise a ValueError that names the first difference, or a fit that cannot be pooled."""
    for number, fit in enumerate(fits, 1):
        _require_poolable(fit, number)
    are_recorded = all(fit._report.model.specification for fit in fits)
    specifications = [_specification(fit, are_recorded) for fit in fits]
    if any(fit._layout.is_resampled for fit in fits):  # Ties leave out the density weights.
        for specification in specifications:
            specification.pop("efficient", None)

    expected = _traits(fits[0], specifications[0])
    _require_ties_alike(fits, specifications)
    for number, (fit, specification) in enumerate(zip(fits, specifications, strict=True), 1):
        traits = _traits(fit, specification)
        for name in expected:
            only_first = [item for item in expected[name] if item not in traits[name]]
            only_this = [item for item in traits[name] if item not in expected[name]]
            if only_first and only_this:
                difference = f"one has {listing(only_first)}, and the other {listing(only_this)}"
            elif only_first or only_this:
                difference = f"only one has {listing(only_first + only_this)}"
            else:
                continue
            raise ValueError(
                f"Fits 1 and {number} differ in their {name}: {difference}. {SAME_MODEL}"
            )
    _require_like_clusters(fits)


def _require_poolable(fit: Estimates, number: int) -> None:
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
    """The fit's arguments by name. Beside a file that recorded none, those that it still shows."""
    model = fit._report.model
    if is_recorded:
        return dict(model.specification)
    arguments = dict(fit._design.arguments) if isinstance(fit, Fit) else {}
    arguments.pop(LAG_TIME, None)
    return arguments | {"prior": specified_prior(model.prior)}


def _traits(fit: Estimates, specification: Specification) -> dict[str, list[object]]:
    """What must be the same in every fit, under the names that a message gives it."""
    model, question = fit._report.model, fit._report.question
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
    """The names of any instruments, with the exogenous terms."""
    instruments = fit._design.formula.instruments if isinstance(fit, Fit) else None
    return [term_name(term) for term in instruments.terms] if instruments else []


def _argument(name: str, value: str | float | None) -> str:
    if value is None:
        return f"{name}="
    return f"{name}={value if isinstance(value, str) else exactly(value)}"


def _require_ties_alike(fits: Sequence[Estimates], specifications: Sequence[Specification]) -> None:
    """A limit or a resolution that only some tables called for changes what their fits estimate."""
    took_limit = [_has_warning(fit, "heap-as-limit") for fit in fits]
    for name, outermost in zip(LIMITS, (min, max), strict=True):
        limits = [specification.get(name, "none") for specification in specifications]
        numbers = [limit for limit in limits if isinstance(limit, float)]
        if any(took_limit) and numbers and len(set(limits)) > 1:
            raise ValueError(
                f"A heap of responses was taken as the limit {name}= in some of these tables, and "
                "not in the same way in all, so their fits estimate different things. Pass "
                f"{_argument(name, outermost(numbers))} to every fit, and clip any imputed "
                "response that lies beyond it."
            )

    were_spread = [_has_warning(fit, "spread-response") for fit in fits]
    steps = [float(specification.get("resolution") or 0) for specification in specifications]
    if not any(steps):  # Older files show only whether the library chose to spread.
        if len(set(were_spread)) > 1:
            raise ValueError(
                "Only some of these fits have the warning 'spread-response', so they estimate "
                "different things. Pass resolution= to every fit, as that warning says."
            )
    elif min(steps) < max(steps) * (1 - (LIKE_STEPS if all(were_spread) else 1e-6)):
        shown = " or ".join(dict.fromkeys(f"{step:g}" if step else "none" for step in steps))
        raise ValueError(
            f"These fits differ in their resolution, which is {shown}, so they estimate different "
            f"things. Pass resolution={max(steps):g} to every fit."
        )


def _require_like_clusters(fits: Sequence[Estimates]) -> None:
    """Clusters that were given as arrays have no name, so only their number can tell them apart."""
    counts = [
        fit._rows.record.equations.dependence.counts[0]
        for fit in fits
        if isinstance(fit, Fit)
        and fit._rows.record
        and {fit._design.sampling.sources.get(key, "") for key in ("cluster", "psu")} & {None}
    ]
    if counts and max(counts) > LIKE_CLUSTERS * min(counts):
        raise ValueError(
            f"These fits differ in their clusters, of which they have from {min(counts):,} to "
            f"{max(counts):,}. Pass the same cluster= or survey= to every fit."
        )


def _has_warning(fit: Estimates, code: str) -> bool:
    return any(warning.code == code for warning in fit.warnings)
