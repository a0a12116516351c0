"""Which grouping factors serve as clusters, and the covariates' means within groups."""

import numpy as np
import pytest

from pymc_quantile.extensions.groups.means import group_means
from pymc_quantile.extensions.groups.membership import Members, Membership

ROWS = np.arange(1200)


def absorbed(**codes):
    """The membership of the rows in fixed effects, given each factor's group codes by name."""
    ones = np.ones((len(ROWS), 1))
    factors = (
        Members(name, ("Intercept",), True, group.max() + 1, group, ones)
        for name, group in codes.items()
    )
    return Membership(tuple(factors))


@pytest.mark.parametrize(
    ("codes", "expected"),
    [
        ({"plot": ROWS // 10, "site": ROWS // 100}, ["site"]),
        ({"plot": ROWS // 10, "site": ROWS // 200}, ["plot"]),
        ({"year": ROWS % 12, "firm": ROWS // 12}, ["firm"]),
        ({"year": ROWS % 30, "firm": ROWS // 30}, ["firm", "year"]),
        ({"year": ROWS % 12, "firm": ROWS // 60}, ["firm", "year"]),
        ({"region": ROWS % 8}, ["region"]),
        ({"region": ROWS % 8, "season": ROWS // 300}, ["region"]),
        ({"sex": ROWS % 2}, []),
        ({"one giant": ROWS.clip(max=99)}, []),
    ],
)
def test_the_clusters_are_the_outermost_factors_with_groups_enough(codes, expected):
    for ordered in (codes, dict(reversed(codes.items()))):
        clusters = absorbed(**ordered).clustering(np.ones(1200))[0]
        assert [factor.name for factor in clusters] == expected


def test_least_squares_with_the_group_means_gives_the_within_slopes(rng):
    codes = {"a": rng.integers(50, size=1200), "b": rng.integers(9, size=1200)}
    membership = absorbed(**codes)
    X = rng.normal(size=(1200, 2)) + sum(rng.normal(size=(50, 2))[c] for c in codes.values())
    y = X.sum(axis=1) + np.sin(codes["a"]) + codes["b"] + rng.normal(size=1200)
    design = np.column_stack([X, np.ones(1200)])
    means, _ = group_means(membership, np.linalg.qr(design)[0].T, np.ones(1200))
    columns = membership.W @ means, membership.W.toarray()
    with_means, with_dummies = (np.linalg.lstsq(np.hstack([design, c]), y)[0][:2] for c in columns)
    np.testing.assert_allclose(with_means, with_dummies)
