"""Screening, on 150 rows of 500 terms that are correlated at 0.5. Five of them have an effect.

    python benchmarks/screening.py [--replications 200]

The peer is scikit-learn's median regression, with the L1 penalty that five folds choose.
"""

import numpy as np
import pandas as pd
from sklearn.linear_model import QuantileRegressor
from sklearn.model_selection import GridSearchCV

import pymc_quantile as pmq
import replications
from replications import caught_warnings, heading, row

ROWS, EFFECTS, PENALTIES = 150, [2, 2, 2, -2, -1], [0.02, 0.035, 0.05, 0.07, 0.1]


def replicate(seed: int) -> np.ndarray:
    """Whether all five were kept, and the held-out loss of our fit and of the peer."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(ROWS + 2000, 500)) + rng.normal(size=(ROWS + 2000, 1))
    y = X[:, :5] @ EFFECTS + rng.normal(size=len(X))
    data = pd.DataFrame(X).add_prefix("x").assign(y=y)
    with caught_warnings():
        template = pmq.ALD("y ~ .", data[:ROWS], prior=pmq.priors.AdaptiveLasso())
        fit = template.fit(random_seed=rng, progressbar=False)
    kept = {f"x{k}" for k in range(5)} <= set(fit.summary().index.unique("term"))
    peer = GridSearchCV(
        QuantileRegressor(), {"alpha": PENALTIES}, scoring="neg_mean_absolute_error"
    ).fit(X[:ROWS], y[:ROWS])
    theirs = np.abs(y[ROWS:] - peer.predict(X[ROWS:])).mean() / 2
    return np.array([kept, fit.evaluate(data[ROWS:])["pinball"].item(), theirs])


def main() -> None:
    parser = replications.arguments(__doc__)
    parser.set_defaults(replications=200)
    with replications.processes() as pool:
        found = replications.results(pool, "screening", replicate, parser.parse_args().replications)
    kept, ours, theirs = found.mean(axis=0)
    heading("All five kept, %", "Held-out loss", "The peer's", "Ratio")
    row(f"{100 * kept:.1f}", f"{ours:.3f}", f"{theirs:.3f}", f"{ours / theirs:.2f}")


if __name__ == "__main__":
    main()
