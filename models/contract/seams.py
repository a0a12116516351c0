"""The places at which an extension can change what the potentials and `adjust` do.

The core imports no extension. It calls whatever functions these lists hold, in order, and
`api/installed.py` fills them when the package is imported. With every list empty, the core is the
five papers alone. In the shapes below, L is the number of levels, p of terms and N of draws.
"""

from collections.abc import Callable

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.dependence import Dependence
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.models.contract.likelihood import Likelihood

# Each changes the weights or the response of some equations, before a check loss is built on them.
EQUATION_CHANGES: list[Callable[[Equations], Equations]] = []

# Each takes equations and `noncrossing=`. It returns a score likelihood to use in place of the
# plain one, or else None.
SCORE_LIKELIHOODS: list[Callable[[Equations, bool | None], Likelihood | None]] = []

# Each takes equations and an estimate (L, p), and says at which levels (L,) the rows identify it.
IDENTIFICATION_TESTS: list[Callable[[Equations, Array], Array]] = []

# Each takes equations and one level's gamma (p,). It returns the steps (p,) of gamma along which
# the rows bound that fit from one side only.
UNBOUNDED_DIRECTIONS: list[Callable[[Equations, Array], list[Array]]] = []

# Each takes equations and an estimate (L, p), and warns of levels that the rows do not settle.
LEVEL_CHECKS: list[Callable[[Equations, Array], list[QuantileWarning]]] = []

# Each takes equations, an estimate (L, p) and its standard errors, from a model of the user's own.
# It warns of what a template would have allowed for.
OWN_MODEL_CHECKS: list[Callable[[Equations, Array, Array], list[QuantileWarning]]] = []

# Each names the templates that could fit some equations whose tail has too few rows.
THIN_TAIL_REMEDIES: list[Callable[[Equations], list[str]]] = []

# The subclasses of `Dependence` that a record may hold, each under a field that only it has.
KINDS_OF_DEPENDENCE: dict[str, type[Dependence]] = {}


def changed_equations(equations: Equations) -> Equations:
    """The equations after each of `EQUATION_CHANGES`, such as the weights for censored times."""
    for change in EQUATION_CHANGES:
        equations = change(equations)
    return equations
