"""Templates and fits that the tests share, since each model takes seconds to compile."""

import pytest
from custom_models import LEVELS, centred, centred_line, lines_of_subjects

import pymc_quantile as pmq


@pytest.fixture(scope="session")
def line():
    """A line through Engel's data on the log scale, with a copy for each of three levels."""
    return pmq.Custom("np.log(foodexp)", centred_line, pmq.datasets.engel(), LEVELS)


@pytest.fixture(scope="session")
def line_fit(line):
    return line.fit(random_seed=1)


@pytest.fixture(scope="session")
def hierarchy():
    """Twelve subjects of 40 rows, each with a height of its own, at three levels."""
    return pmq.Custom("y", centred, lines_of_subjects(), [0.25, 0.5, 0.75])


@pytest.fixture(scope="session")
def hierarchy_fit(hierarchy):
    return hierarchy.fit(random_seed=1)
