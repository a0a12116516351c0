"""Reading the argument `prior=` of a model such as `ALD`."""

from collections.abc import Mapping, Sequence
from typing import Any

from pymc_quantile.models.priors.families import Flat, Prior
from pymc_quantile.models.priors.from_pymc import (
    EVERY_TERM,
    ByTerm,
    FromFunction,
    FromPyMC,
    GroupSDs,
    is_distribution,
)


def as_priors(prior: Any, shrinkage: bool = False) -> list[Prior]:
    """Check the argument `prior=`, and return it as a list of at least one prior.

    `shrinkage` says whether the model can take a shrinkage prior.
    """
    if prior is None:
        return [Flat()]
    items = prior if isinstance(prior, list | tuple) else [prior]
    priors = [part for item in items for part in _read(item)]
    for item in priors:
        if item._shrinks and not shrinkage:
            raise ValueError(
                f"The intervals of {type(item).__name__} rest on the ALD sandwich, so other "
                "templates cannot use it. Use ALD, or priors.Lasso."
            )
    if _count(priors, FromPyMC) > 1 or _count(priors, GroupSDs) > 1:
        raise ValueError(
            "A list of priors can hold only one that is written in PyMC. Join them in one dict, "
            "or in one function."
        )
    if _count(priors, FromPyMC) and any(item._shrinks for item in priors):
        raise ValueError("A shrinkage prior cannot go with a PyMC prior. Leave one of them out.")
    return priors or [Flat()]


def _read(item: Any) -> list[Prior]:
    """The priors that one item of `prior=` stands for. A dict may stand for two."""
    if isinstance(item, Prior):
        return [item]
    if isinstance(item, Mapping):
        return _read_dict(item)
    if is_distribution(item):
        return [ByTerm({EVERY_TERM: item})]
    if callable(item) and not isinstance(item, type):
        return [FromFunction(item)]
    raise TypeError(
        "prior must come from pmq.priors, as in priors.Normal(0, 10); or be a dict of PyMC "
        'distributions, as in {"x": pm.HalfNormal.dist(1)}; or be a function that returns the '
        f"coefficients. It cannot be {item!r}."
    )


def _read_dict(by_name: Mapping[Any, Any]) -> list[Prior]:
    """Split a dict into the priors of terms, and those of the SDs of random effects."""
    for name in by_name:
        if not isinstance(name, str):
            raise TypeError(f"The keys of prior must be the names of terms, and {name!r} is not.")
    of_sds = {name: value for name, value in by_name.items() if _names_an_sd(name)}
    of_terms = {name: value for name, value in by_name.items() if name not in of_sds}
    priors: list[Prior] = [ByTerm(of_terms)] if of_terms else []
    return [*priors, GroupSDs(of_sds)] if of_sds else priors


def _names_an_sd(name: str) -> bool:
    """Whether a name has a bar outside all brackets, as "1|school" has and "I(a | b)" has not."""
    before, bar, _ = name.rpartition("|")
    is_open = any(before.count(left) > before.count(right) for left, right in ("()", "[]"))
    return bool(bar) and not is_open


def _count(priors: Sequence[Prior], kind: type) -> int:
    return sum(isinstance(prior, kind) for prior in priors)
