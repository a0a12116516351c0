"""The coverage of 90% intervals on grouped and dependent rows, as Markdown.

    python benchmarks/grouped.py [--replications 500 | --quick] [--model ALD|Score|usual] [PATTERN]
    python benchmarks/grouped.py --without STEP [PATTERN]

"usual" is the asymmetric Laplace with normal or flat effects and a sampled sigma, unadjusted.
`--without` switches off one step of the method.
"""

import re
from functools import partial

import numpy as np

import pymc_quantile as pmq
import replications
from grouped_designs import CASES, TAU
from pymc_quantile.extensions.groups.algebra.normal_equations import equations_of, right_side, solve
from pymc_quantile.extensions.groups.algebra.sparse import Sparse
from replications import caught_warnings, heading, row, span
from switches import SWITCHES, switched_off

DRAWS = 250  # In each chain. Fewer than the default, which only adds Monte Carlo error.
BURN_IN, KEPT = 100, 400


def usual(template: pmq.ALD, rng: np.random.Generator) -> np.ndarray:
    """The mean, SD and 90% limits of beta, by Kozumi and Kobayashi's Gibbs sampler. (4, L p)."""
    rows, membership = template._setup.equations, template._setup.membership
    Z, y = np.ascontiguousarray(rows.basis.X.T), rows.y
    W, slopes, found = Sparse.of(membership), Z[int(membership.absorbs) :], []
    for tau in TAU:
        lean, width = (1 - 2 * tau) / (tau - tau**2), 2 / (tau - tau**2)
        residual, draws = y - np.median(y), []
        prior = np.zeros((membership.size, W.width))
        u = rng.normal(size=membership.size)
        for _ in range(BURN_IN + KEPT):
            for factor, own, blocks in zip(
                membership.factors,
                membership.by_factor(u),
                membership.by_factor(prior),
                strict=True,
            ):
                for k in range(own.shape[1] * (not factor.absorbed)):
                    blocks[:, k, k] = rng.chisquare(factor.groups - 1) / (own[:, k] @ own[:, k])
            sigma = residual @ (tau - (residual < 0)) / rng.gamma(len(y))
            size = 1 / (tau - tau**2) / np.abs(residual).clip(1e-9)
            latent = 1 / rng.wald(size, 1 / (2 * sigma * (tau - tau**2)))
            precision = 1 / (width * sigma * latent)
            equations = equations_of(slopes, W, precision, prior)
            right = right_side(
                slopes, W, precision * rng.normal(y - lean * latent, precision**-0.5)
            )
            right[len(slopes) :] += rng.normal(0, prior.sum(axis=1) ** 0.5)
            b, u = np.split(solve(equations, right, 0.02), [len(slopes)])
            residual = y - b @ slopes - (shifts := membership.W @ u)
            draws.append([shifts.mean(), *b] if membership.absorbs else b)
        found.append(draws[BURN_IN:])
    beta = np.hstack(found)
    return np.array([beta.mean(axis=0), beta.std(axis=0), *np.quantile(beta, [0.05, 0.95], axis=0)])


def replicate(name: str, model: str, without: str | None, seed: int) -> np.ndarray:
    """For each coefficient with a known truth: covered, error, standard error, and warned."""
    (formula, draw, options), rng = CASES[name], np.random.default_rng(seed)
    data, truth = draw(rng)
    with switched_off(without), caught_warnings() as caught:
        template = getattr(pmq, model, pmq.ALD)(formula, data, TAU, **options)
        if model == "usual":
            estimate, se, lower, upper = usual(template, rng)
        else:
            summary = template.fit(DRAWS, random_seed=rng, progressbar=False).summary(0.9)
            estimate, se, lower, upper = summary.to_numpy().T[:4]
    terms = template._setup.equations.basis.terms
    beta = np.column_stack([np.broadcast_to(truth.get(term, np.nan), 3) for term in terms]).ravel()
    found = (lower <= beta) & (beta <= upper), estimate - beta, se, np.full(len(se), bool(caught))
    return np.array(found)[:, ~np.isnan(beta)]


def main() -> None:
    parser = replications.arguments(__doc__)
    parser.add_argument("--model", default="ALD", choices=["ALD", "Score", "usual"])
    parser.add_argument("--without", choices=SWITCHES)
    parser.set_defaults(replications=500)
    options = parser.parse_args()
    heading(
        "Design",
        "Coverage %",
        "Largest bias, in SDs",
        "se / SD",
        "RMSE",
        "Warned %",
        "By coefficient",
    )
    with replications.processes() as pool:
        for name in filter(re.compile(options.pattern).search, CASES):
            one = partial(replicate, name, options.model, options.without)
            label = " ".join(filter(None, [options.model, options.without, name]))
            found = replications.results(pool, label, one, options.replications)
            covered, error, se, warned = np.moveaxis(found, 1, 0)
            coverage, ratio = 100 * covered.mean(axis=0), se.mean(axis=0) / error.std(axis=0)
            row(
                name,
                span(coverage),
                f"{np.abs(error.mean(axis=0) / error.std(axis=0)).max():.2f}",
                span(ratio, 2),
                " ".join(f"{value:.3f}" for value in np.mean(error**2, axis=0) ** 0.5),
                f"{100 * warned.mean():.0f}",
                " ".join(f"{share:.0f}" for share in coverage),
            )


if __name__ == "__main__":
    main()
