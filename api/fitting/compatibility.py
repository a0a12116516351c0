"""The features of a model that cannot be used together, and the errors that say so.

A feature is a model class such as `Score`, an option, a kind of term or a kind of table. Each is
named by the words that an error message uses for it. docs/guides/choosing.md shows the same table
to users.
"""

from collections.abc import Collection

GROUPS = "group effects"
SMOOTH = "a smooth"
INSTRUMENTS = "instruments"
DASK = "a Dask frame"
EVENT = "event="
LIMITS = "lower= or upper="
TWO_WAYS = "two-way clusters"
TIME = "time="
SURVEY = "survey="
DROP = 'collinear="drop"'
SHRINKAGE = "a shrinkage prior"
PRIOR_FUNCTION = "a function as the prior"
EFFICIENT = "efficient=True"
SIGMA = "sigma="
SAMPLED_SIGMA = 'sigma="sample"'
TEMPLATES_WITHOUT_INSTRUMENTS = ["ALD", "JointALD", "LID", "Tail"]

# Each key cannot be used with any of the features in its list.
EXCLUDES = {
    INSTRUMENTS: [*TEMPLATES_WITHOUT_INSTRUMENTS, EFFICIENT, GROUPS, SMOOTH, LIMITS, EVENT],
    GROUPS: ["JointALD", "LID", "Tail", SHRINKAGE, EFFICIENT],
    SMOOTH: ["JointALD", "LID", "Tail", SHRINKAGE, PRIOR_FUNCTION, SIGMA],
    EVENT: [EFFICIENT, SAMPLED_SIGMA],
    SHRINKAGE: [SAMPLED_SIGMA],
    DASK: [
        "JointALD",
        "LID",
        "Tail",
        SHRINKAGE,
        EFFICIENT,
        GROUPS,
        EVENT,
        TWO_WAYS,
        TIME,
        DROP,
        INSTRUMENTS,
        SURVEY,
    ],
}
# The advice that ends the error, for a key of `EXCLUDES`.
REMEDIES = {
    INSTRUMENTS: "Use Score without it. There, groups can be a category, and a curve bs(x, df=6).",
    GROUPS: "Use ALD or Score without it, or leave the effects out and pass cluster=.",
    SMOOTH: "Use ALD or Score without it, or a spline of fixed size such as bs(x, df=6).",
    DASK: "It needs all rows in memory. Do without it, or call .compute() on the frame.",
}


def require_compatible(features: Collection[str]) -> None:
    """Raise for the first pair of these features that cannot be used together."""
    for feature, excluded in EXCLUDES.items():
        for other in excluded:
            if feature in features and other in features:
                raise ValueError(_conflict_message(feature, other))


def _conflict_message(feature: str, other: str) -> str:
    # The name of an argument keeps its lower case at the start of a sentence.
    subject = other if "=" in other else other[0].upper() + other[1:]
    remedy = REMEDIES.get(feature, "Leave one of them out.")
    if feature == INSTRUMENTS and other in TEMPLATES_WITHOUT_INSTRUMENTS:
        remedy = "Use Score."
    if other == PRIOR_FUNCTION:
        remedy = (
            'Give the other terms their priors by name, as in {"x": pm.HalfNormal.dist(1)}, or '
            "use a spline of fixed size such as bs(x, df=6)."
        )
    return f"{subject} cannot go with {feature}. {remedy}"


def can_be_reduced(features: Collection[str]) -> bool:
    """Whether a model with these features may reduce a large table that is in memory.

    A reduction replaces many rows by a few that give the same posterior. Dask frames are always
    reduced, so the rule is nearly theirs. In memory, dropped terms and group effects are allowed
    too, since they are dealt with before the reduction. Smooths (penalised splines) are not: their
    smoothness is chosen from all of the rows, after which a reduction would save little.
    """
    obstacles = {*EXCLUDES[DASK], SMOOTH} - {DROP, GROUPS}
    return obstacles.isdisjoint(features)
