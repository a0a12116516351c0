"""The guide's picture of how conditional quantile effects differ from effects on a population.

python benchmarks/picture_of_effects.py docs/images/populations.png

Half of the rows are skilled, and the treatment raises only their response, by 2. Averaged over the
rows, the conditional effect is 1 at every level. The population's lower quantiles hardly move, and
its upper ones rise by 2.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import norm

import pymc_quantile as pmq

BLUE = "#0072B2"
ORANGE = "#D55E00"
ROWS = 20_000

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    skilled, treated = rng.integers(2, size=(2, ROWS))
    y = rng.normal(skilled * (3 + 2 * treated))
    data = {"y": y, "skilled": skilled, "treated": treated}
    fit = pmq.ALD("y ~ skilled * treated", data, np.arange(1, 20) / 20).fit(random_seed=0)

    figure, (left, right) = plt.subplots(1, 2, figsize=(8.4, 2.7), layout="constrained")
    grid = np.linspace(-3.5, 8.5, 300)
    for mean, style, label in ((3, "-", "untreated"), (5, "--", "treated")):
        left.plot(grid, (norm.pdf(grid) + norm.pdf(grid, mean)) / 2, f"k{style}", label=label)
    left.set(xlabel="Response", yticks=[], ylim=(0, 0.27), title="Two kinds of row")
    left.legend(frameon=False, ncols=2, loc="upper center")
    effects = {
        "population_effects": (fit.population_effects("treated").summary(), BLUE),
        "marginal_effects": (fit.marginal_effects("treated"), ORANGE),
    }
    for label, (table, colour) in effects.items():
        right.plot(table.index.unique("tau"), table["estimate"], "o-", c=colour, ms=3, label=label)
    right.set(xlabel="Level", title="The treatment's effect", yticks=[0, 1, 2])
    right.legend(frameon=False)
    left.spines[["top", "right", "left"]].set_visible(False)
    right.spines[["top", "right"]].set_visible(False)
    figure.savefig(sys.argv[1], dpi=130)
