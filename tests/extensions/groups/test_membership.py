"""Which factors serve as clusters, and the terms' means in groups."""

import numpy as np
import pytest

from pymc_quantile.extensions.groups.means import group_means
from pymc_quantile.extensions.groups.membership import Members, Membership

ROWS = np.arange(1200)


def absorbed(**codes):
    ones = np.ones((len(ROWS), 1))
    factors = (Members(k, ("Intercept",), True, v.max() + 1, v, ones) for k, v in codes.items())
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
        assert [f.name for f in absorbed(**ordered).clustering(np.ones(1200))[0]] == expected


def test_beside_the_means_least_squares_gives_the_within_slopes(rng):
    codes = {"a": rng.integers(50, size=1200), "b": rng.integers(9, size=1200)}
    membership = absorbed(**codes)
    X = rng.normal(size=(1200, 2)) + sum(rng.normal(size=(50, 2))[c] for c in codes.values())
    y = X.sum(axis=1) + np.sin(codes["a"]) + codes["b"] + rng.normal(size=1200)
    design = np.column_stack([X, np.ones(1200)])
    means, _ = group_means(membership, np.linalg.qr(design)[0].T, np.ones(1200))
    columns = membership.W @ means, membership.W.toarray()
    found, expected = (np.linalg.lstsq(np.hstack([design, c]), y)[0][:2] for c in columns)
    np.testing.assert_allclose(found, expected)
