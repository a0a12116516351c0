"""Bayesian quantile regression for PyMC, with intervals that hold their coverage.

The names in `__all__` and `QuantileRegressor` are the public interface.
Everything else may change.
"""

from importlib.metadata import version as _version

from pymc_quantile import datasets, priors
from pymc_quantile import installed as _installed  # noqa: F401 (it joins the extensions to the core)
from pymc_quantile.adjustments.adjust import adjust
from pymc_quantile.arviz.calibration import plot_calibration
from pymc_quantile.arviz.log_density import compute_log_likelihood
from pymc_quantile.arviz.predictive import sample_predictive
from pymc_quantile.engine.classical.rq import rq
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.estimates import Estimates
from pymc_quantile.extensions.custom.template import Custom
from pymc_quantile.extensions.imputation.rubin import pool
from pymc_quantile.extensions.surveys.survey import Survey
from pymc_quantile.extensions.tails.pareto import pareto_potential
from pymc_quantile.extensions.tails.template import Tail
from pymc_quantile.fit import Fit
from pymc_quantile.fitting.comparison import compare
from pymc_quantile.loading import load
from pymc_quantile.models.ald import ald_potential
from pymc_quantile.models.joint import joint_ald_potential
from pymc_quantile.models.lid.potential import lid_potential
from pymc_quantile.models.quantile import quantile_potential
from pymc_quantile.models.score import score_potential
from pymc_quantile.reporting.tables import table
from pymc_quantile.samplers.steps.gibbs import ALDGibbs
from pymc_quantile.samplers.steps.lid import LIDMetropolis
from pymc_quantile.samplers.steps.sample_model import sample_ada_is
from pymc_quantile.samplers.steps.tuned import DRAM, AdaIS
from pymc_quantile.templates.ald import ALD
from pymc_quantile.templates.joint import JointALD
from pymc_quantile.templates.lid import LID
from pymc_quantile.templates.score import Score

__version__ = _version("pymc-quantile")
__all__ = [
    "ALD",
    "DRAM",
    "LID",
    "ALDGibbs",
    "AdaIS",
    "Custom",
    "Estimates",
    "Fit",
    "JointALD",
    "LIDMetropolis",
    "QuantileWarning",
    "Score",
    "Survey",
    "Tail",
    "adjust",
    "ald_potential",
    "compare",
    "compute_log_likelihood",
    "datasets",
    "joint_ald_potential",
    "lid_potential",
    "load",
    "pareto_potential",
    "plot_calibration",
    "pool",
    "priors",
    "quantile_potential",
    "rq",
    "sample_ada_is",
    "sample_predictive",
    "score_potential",
    "table",
]


def __getattr__(name: str) -> type:
    """Import `QuantileRegressor` at its first use, since scikit-learn is optional and slow."""
    if name == "QuantileRegressor":
        from pymc_quantile.templates.regressor import QuantileRegressor

        return QuantileRegressor
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
