"""The places at which an extension can change what the potentials and `adjust` do.

The potentials add this library's likelihoods to a PyMC model, and `adjust` rescales the draws to
give valid intervals. They belong to the core, which imports no extension. It calls whatever
functions these lists hold, in order, and `api/installed.py` fills them when the package is
imported. With every list empty, the core is just the methods of the five papers that
`models/__init__.py` lists.

*Equations* are the rows of data, with their weights and quantile levels. *gamma* is one level's
coefficients in an orthonormal basis of the design. In shapes, L counts the levels and p the terms.
"""

from collections.abc import Callable

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.dependence import Dependence
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.models.contract.likelihood import Likelihood

# Each function changes the weights or the response of some equations, before a check loss is built
# on them.
EQUATION_CHANGES: list[Callable[[Equations], Equations]] = []

# Each function takes equations and the argument `noncrossing=`. It returns a score likelihood to
# use in place of the plain one, or else None.
SCORE_LIKELIHOODS: list[Callable[[Equations, bool | None], Likelihood | None]] = []

# Each function takes equations and an estimate (L, p). It returns a mask (L,) of the levels at
# which the rows identify that estimate.
IDENTIFICATION_TESTS: list[Callable[[Equations, Array], Array]] = []

# Each function takes equations and one level's gamma (p,). It returns the steps (p,) of gamma along
# which the rows bound that fit from one side only.
UNBOUNDED_DIRECTIONS: list[Callable[[Equations, Array], list[Array]]] = []

# Each function takes equations and an estimate (L, p), and warns of the levels that the rows do not
# identify.
LEVEL_CHECKS: list[Callable[[Equations, Array], list[QuantileWarning]]] = []

# Each function takes the equations of a PyMC model that the user wrote. If that model is linear, it
# also takes an estimate (L, p) with its standard errors, and otherwise None. It warns of features
# of the data that a model class such as `ALD` would have handled.
OWN_MODEL_CHECKS: list[
    Callable[[Equations, tuple[Array, Array] | None], list[QuantileWarning]]
] = []

# Each function takes equations and a number N of draws. If tied responses hold the classical fit,
# it returns N draws (N, L, p) of beta that allow for them, with a note that says so. Otherwise it
# returns None.
TIED_SOLUTIONS: list[Callable[[Equations, int], tuple[Array, list[QuantileWarning]] | None]] = []

# Each function takes equations that have too few rows beyond their quantile, and names the
# model classes that could fit them instead.
THIN_TAIL_REMEDIES: list[Callable[[Equations], list[str]]] = []

# The subclasses of `Dependence` (how rows are correlated) that the data stored with draws may hold.
# The key of each is the name of a field that only it has, by which a reader of that data
# recognises it.
KINDS_OF_DEPENDENCE: dict[str, type[Dependence]] = {}


def changed_equations(equations: Equations) -> Equations:
    """Apply each of `EQUATION_CHANGES` in turn, such as the weighting for censored times."""
    for change in EQUATION_CHANGES:
        equations = change(equations)
    return equations
