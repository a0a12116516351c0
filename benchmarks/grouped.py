"""The coverage of 90% intervals on grouped and dependent rows, as Markdown.

    python benchmarks/grouped.py [--replications 500 | --quick] [--model ALD|Score|usual] [PATTERN]
    python benchmarks/grouped.py --without STEP [PATTERN]

"usual" is the asymmetric Laplace with normal or flat effects and a sampled sigma, unadjusted.
`--without` switches off one step of the method; `switches.py` lists them. `grouped_designs.py`
defines the simulations.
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

DRAWS = 250  # Each chain has fewer draws than the default, which only adds Monte Carlo error.
# The Gibbs sampler of the usual model discards a burn-in, and then retains its draws.
BURN_IN = 100
RETAINED_DRAWS = 400


def usual(template: pmq.ALD, rng: np.random.Generator) -> np.ndarray:
    """The usual model's posterior, by Kozumi and Kobayashi's Gibbs sampler.

    The sampler writes each error as a normal with the mean `skew * latent` and the variance
    `variance_factor * sigma * latent`, where `latent` is exponential. The slopes are b, the group
    effects are u, and W maps those effects to the rows.

    The result's four rows are the mean, the SD and the 90% limits of the coefficients. It has a
    column for each quantile level and term.
    """
    rows = template._setup.equations
    membership = template._setup.membership
    columns = np.ascontiguousarray(rows.basis.X.T)
    y = rows.y
    W = Sparse.of(membership)
    slopes = columns[int(membership.absorbs) :]
    draws_by_level = []
    for tau in TAU:
        skew = (1 - 2 * tau) / (tau - tau**2)
        variance_factor = 2 / (tau - tau**2)
        residual = y - np.median(y)
        draws = []
        prior_precision = np.zeros((membership.size, W.width))
        u = rng.normal(size=membership.size)
        for _ in range(BURN_IN + RETAINED_DRAWS):
            for factor, effects, blocks in zip(
                membership.factors,
                membership.by_factor(u),
                membership.by_factor(prior_precision),
                strict=True,
            ):
                if factor.absorbed:  # Fixed effects have a flat prior, whose precision stays zero.
                    continue
                for k in range(effects.shape[1]):
                    squares = effects[:, k] @ effects[:, k]
                    blocks[:, k, k] = rng.chisquare(factor.groups - 1) / squares
            sigma = residual @ (tau - (residual < 0)) / rng.gamma(len(y))
            wald_mean = 1 / (tau - tau**2) / np.abs(residual).clip(1e-9)
            latent = 1 / rng.wald(wald_mean, 1 / (2 * sigma * (tau - tau**2)))
            precision = 1 / (variance_factor * sigma * latent)
            equations = equations_of(slopes, W, precision, prior_precision)
            # Solving with a perturbed response and prior mean gives a draw of b and u.
            perturbed = rng.normal(y - skew * latent, precision**-0.5)
            right = right_side(slopes, W, precision * perturbed)
            right[len(slopes) :] += rng.normal(0, prior_precision.sum(axis=1) ** 0.5)
            b, u = np.split(solve(equations, right, 0.02), [len(slopes)])
            shifts = membership.W @ u
            residual = y - b @ slopes - shifts
            draws.append([shifts.mean(), *b] if membership.absorbs else b)
        draws_by_level.append(draws[BURN_IN:])
    beta = np.hstack(draws_by_level)
    return np.array([beta.mean(axis=0), beta.std(axis=0), *np.quantile(beta, [0.05, 0.95], axis=0)])


def replicate(name: str, model: str, without: str | None, seed: int) -> np.ndarray:
    """Simulate and fit one table. The result has a column for each coefficient of known truth.

    Its rows are whether the interval covers, the error, the standard error, and whether the fit
    warned.
    """
    formula, simulate, options = CASES[name]
    rng = np.random.default_rng(seed)
    data, truth = simulate(rng)
    with switched_off(without), caught_warnings() as caught:
        template = getattr(pmq, model, pmq.ALD)(formula, data, TAU, **options)
        if model == "usual":
            estimate, se, lower, upper = usual(template, rng)
        else:
            summary = template.fit(DRAWS, random_seed=rng, progressbar=False).summary(0.9)
            estimate, se, lower, upper = summary.to_numpy().T[:4]
    terms = template._setup.equations.basis.terms
    beta = np.column_stack([np.broadcast_to(truth.get(term, np.nan), 3) for term in terms]).ravel()
    covered = (lower <= beta) & (beta <= upper)
    warned = np.full(len(se), bool(caught))
    return np.array([covered, estimate - beta, se, warned])[:, ~np.isnan(beta)]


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
            task = partial(replicate, name, options.model, options.without)
            label = " ".join(filter(None, [options.model, options.without, name]))
            runs = replications.results(pool, label, task, options.replications)
            covered, error, se, warned = np.moveaxis(runs, 1, 0)
            coverage = 100 * covered.mean(axis=0)
            ratio = se.mean(axis=0) / error.std(axis=0)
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
