"""The sparse mixed model equations, checked against dense linear algebra."""

from itertools import permutations

import numpy as np
import pytest
from scipy.linalg import block_diag

from pymc_quantile.extensions.groups.algebra import cholesky
from pymc_quantile.extensions.groups.algebra.normal_equations import (
    equations_of,
    explained,
    right_side,
    solve,
)
from pymc_quantile.extensions.groups.algebra.sparse import Sparse
from pymc_quantile.extensions.groups.membership import Members, Membership

ROWS = 120


def factor(rng, groups, terms, absorbed=False):
    """A grouping factor with random members, an intercept and `terms - 1` random slopes."""
    values = np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, terms - 1))])
    return Members(
        "g", tuple("abc"[:terms]), absorbed, groups, rng.integers(groups, size=ROWS), values
    )


def dummies(members):
    """A factor's dense design matrix, with a column for each group and term."""
    inside = members.codes[:, None] == np.arange(members.groups)
    return (inside[:, :, None] * members.values[:, None]).reshape(ROWS, -1)


@pytest.fixture(params=[np.inf, 0], ids=["direct", "iterative"], autouse=True)
def solver(request, monkeypatch):
    """Run every test with the direct solver, and again with conjugate gradients."""
    monkeypatch.setattr(cholesky, "WORK_PER_ROW", request.param)


@pytest.mark.parametrize("shapes", [[(15, 1)], [(9, 3)], [(5, 1), (20, 2), (7, 1)]], ids=str)
@pytest.mark.parametrize("terms", [0, 3])
def test_the_solution_is_the_dense_one(shapes, terms, rng):
    membership = Membership(tuple(factor(rng, *shape) for shape in shapes))
    Z = rng.normal(size=(terms, ROWS))
    y = rng.normal(size=ROWS)
    precision = rng.gamma(2, size=ROWS)
    priors = [np.eye(q) + 0.3 for _, q in shapes]
    W = Sparse.of(membership)
    blocks = np.zeros((membership.size, W.width))
    for part, prior in zip(membership.by_factor(blocks), priors, strict=True):
        part[..., : len(prior)] = prior
    equations = equations_of(Z, W, precision, blocks)
    solution = solve(equations, right_side(Z, W, precision * y), W.pattern.tolerance(1e-10))

    design = np.hstack([Z.T, *map(dummies, membership.factors)])
    prior_blocks = (
        np.kron(np.eye(groups), prior) for (groups, _), prior in zip(shapes, priors, strict=True)
    )
    matrix = design.T * precision @ design + block_diag(np.zeros((terms, terms)), *prior_blocks)
    np.testing.assert_allclose(
        solution, np.linalg.solve(matrix, design.T @ (precision * y)), atol=1e-8
    )


def test_overlapping_fixed_effects_give_the_least_squares_fit(rng):
    membership = Membership((factor(rng, 50, 1, True), factor(rng, 6, 1, True)))
    Z = rng.normal(size=(2, ROWS))
    design = np.hstack([*map(dummies, membership.factors)])
    effects = explained(membership, Z, np.ones(ROWS), [np.zeros((1, 1))] * 2)
    np.testing.assert_allclose(
        design @ effects, design @ np.linalg.lstsq(design, Z.T)[0], atol=1e-7
    )


@pytest.mark.parametrize("order", list(permutations(range(3))), ids=str)
@pytest.mark.parametrize("sds", [(1, 1, 1), (300, 30, 30), (30, 0.01, 300)], ids=str)
@pytest.mark.parametrize("nested", [True, False])
def test_a_draw_is_within_its_tolerance_in_every_direction(nested, sds, order, rng):
    """The error is measured in posterior SDs.

    A small residual of the equations would not reveal an error in the outer factor's effects.
    """
    inner = np.sort(rng.integers(48, size=ROWS))
    crossed = rng.integers([[6], [24], [48]], size=(3, ROWS))
    codes = [inner // 8, inner // 2, inner] if nested else crossed
    factors = [Members("g", ("a",), False, c.max() + 1, c, np.ones((ROWS, 1))) for c in codes]
    membership = Membership(tuple(factors[k] for k in order))
    Z = np.array([np.ones(ROWS), codes[0] % 2])
    prior = np.concatenate([np.full(factors[k].groups, sds[k] ** -2.0) for k in order])

    design = np.hstack([Z.T, *map(dummies, membership.factors)])
    root = np.linalg.cholesky(design.T @ design + np.diag(np.append([0, 0], prior)))
    white = rng.normal(size=len(root))
    equations = equations_of(Z, Sparse.of(membership), np.ones(ROWS), prior[:, None].copy())
    solution = solve(equations, root @ white, equations.W.pattern.tolerance(0.05))
    assert np.linalg.norm(root.T @ solution - white) < 0.1
