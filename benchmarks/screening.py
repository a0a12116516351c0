"""Screening of 500 covariates on 150 rows. They are correlated at 0.5, and five have an effect.

    python benchmarks/screening.py [--replications 200]

The held-out check loss is compared with that of scikit-learn's median regression, whose L1 penalty
is chosen by five-fold cross-validation.
"""

import numpy as np
import pandas as pd
from sklearn.linear_model import QuantileRegressor
from sklearn.model_selection import GridSearchCV

import pymc_quantile as pmq
import replications
from replications import caught_warnings, heading, row

ROWS = 150
TRUE_SLOPES = [2, 2, 2, -2, -1]
PENALTIES = [0.02, 0.035, 0.05, 0.07, 0.1]


def replicate(seed: int) -> np.ndarray:
    """Whether screening retained all five true covariates, our held-out loss, and the peer's."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(ROWS + 2000, 500)) + rng.normal(size=(ROWS + 2000, 1))
    y = X[:, :5] @ TRUE_SLOPES + rng.normal(size=len(X))
    data = pd.DataFrame(X).add_prefix("x").assign(y=y)
    with caught_warnings():
        template = pmq.ALD("y ~ .", data[:ROWS], prior=pmq.priors.AdaptiveLasso())
        fit = template.fit(random_seed=rng, progressbar=False)
    all_retained = {f"x{k}" for k in range(5)} <= set(fit.summary().index.unique("term"))
    peer = GridSearchCV(
        QuantileRegressor(), {"alpha": PENALTIES}, scoring="neg_mean_absolute_error"
    )
    peer.fit(X[:ROWS], y[:ROWS])
    # The check loss at the median is half of the absolute error.
    peer_loss = np.abs(y[ROWS:] - peer.predict(X[ROWS:])).mean() / 2
    return np.array([all_retained, fit.evaluate(data[ROWS:])["pinball"].item(), peer_loss])


def main() -> None:
    parser = replications.arguments(__doc__)
    parser.set_defaults(replications=200)
    with replications.processes() as pool:
        runs = replications.results(pool, "screening", replicate, parser.parse_args().replications)
    all_retained, our_loss, peer_loss = runs.mean(axis=0)
    heading("All five kept, %", "Held-out loss", "The peer's", "Ratio")
    row(
        f"{100 * all_retained:.1f}",
        f"{our_loss:.3f}",
        f"{peer_loss:.3f}",
        f"{our_loss / peer_loss:.2f}",
    )


if __name__ == "__main__":
    main()
