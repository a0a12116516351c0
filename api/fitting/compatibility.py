"""What does not go with what. The manual has the same table."""

from collections.abc import Collection

GROUPS, SMOOTH, EVENT, DASK = "group effects", "a smooth", "event=", "a Dask frame"
LIMITS, TWO_WAYS, TIME, DROP = "lower= or upper=", "two-way clusters", "time=", 'collinear="drop"'
SURVEY = "survey="
SHRINKAGE, EFFICIENT = "a shrinkage prior", "efficient=True"
SIGMA, SAMPLED_SIGMA = "sigma=", 'sigma="sample"'
INSTRUMENTS, TEMPLATES = "instruments", ["ALD", "JointALD", "LID", "Tail"]

EXCLUDES = {
    INSTRUMENTS: [*TEMPLATES, EFFICIENT, GROUPS, SMOOTH, LIMITS, EVENT],
    GROUPS: ["JointALD", "LID", "Tail", SHRINKAGE, EFFICIENT, LIMITS, EVENT],
    SMOOTH: ["JointALD", "LID", "Tail", SHRINKAGE, SIGMA],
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
REMEDIES = {
    INSTRUMENTS: "Use Score without it. There, groups can be a category, and a curve bs(x, df=6).",
    GROUPS: "Use ALD or Score without it, or leave the effects out and pass cluster=.",
    SMOOTH: "Use ALD or Score without it, or a spline of fixed size such as bs(x, df=6).",
    DASK: "It needs all rows in memory. Do without it, or call .compute() on the frame.",
}


def require_compatible(features: Collection[str]) -> None:
    for feature in filter(features.__contains__, EXCLUDES):
        for other in filter(features.__contains__, EXCLUDES[feature]):
            subject = other if "=" in other else other[0].upper() + other[1:]
            remedy = REMEDIES.get(feature, "Leave one of them out.")
            remedy = "Use Score." if feature == INSTRUMENTS and other in TEMPLATES else remedy
            raise ValueError(f"{subject} cannot go with {feature}. {remedy}")


def can_be_reduced(features: Collection[str]) -> bool:
    """What a Dask frame allows. In memory, terms are dropped and groups imputed beforehand.

    There smooths are chosen from all of the rows, after which a reduction would save little.
    """
    return set(features).isdisjoint({*EXCLUDES[DASK], SMOOTH} - {DROP, GROUPS})
