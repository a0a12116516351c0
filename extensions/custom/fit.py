"""`CustomFit`: the `Fit` of a `Custom` template, whose terms are its model's variables.

Most methods are those of `Fit`, and work through this fit's own draws and predictor. Those below
differ, or need a formula and say what to do instead. A subject is a category, such as a patient,
whose variables the model pools.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, NoReturn

import pandas as pd

from pymc_quantile.engine.arrays import Array, flag
from pymc_quantile.engine.stack import InferenceData, container, groups_of
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.custom import exports, questions, saving
from pymc_quantile.extensions.custom.contents import FitContents, ModelParts
from pymc_quantile.extensions.custom.predictor import DrawnBands
from pymc_quantile.fit import Fit
from pymc_quantile.inference.draws import JointDraws
from pymc_quantile.inference.hypotheses import equal_slopes_test, term_test
from pymc_quantile.inference.summary import sampling_columns, summary_table
from pymc_quantile.plots.curves import quantile_curves_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _refused(name: str, advice: str) -> Callable[..., NoReturn]:
    """A method that raises, in place of one of `Fit` that a model of the user's own cannot have."""

    def method(*_: Any, **__: Any) -> NoReturn:
        raise ValueError(f"A Custom fit has no {name}. {advice}")

    method.__doc__ = f"A `Custom` fit does not have this. {advice}"
    return method


BY_SIMULATION = "Fit three or more levels, and take it from the draws of simulate."
BY_DETERMINISTIC = "Add the effect to build as a pm.Deterministic, and the summary will have it."
BY_FORMULA = "Fit a formula, in which s(x) is a curve of any shape."


class CustomFit(Fit):
    """A fitted `Custom` template. See `Fit` for its methods."""

    def __init__(self, contents: FitContents) -> None:
        draws = contents.draws
        self._contents = contents
        self._groups = draws.groups
        self._terms = draws.terms
        self._layout = contents.layout
        self._report = contents.report
        self._design = contents.design

    @cached_property
    def _draws(self) -> JointDraws:
        return self._contents.draws

    @cached_property
    def _parts(self) -> ModelParts:
        return self._contents.parts

    # ---- Terms ----

    def _summary(self, prob: float, se: str, simultaneous: bool, p_values: bool) -> pd.DataFrame:
        sampling = sampling_columns(self._draws)
        return summary_table(self._draws, prob, se, simultaneous, p_values, sampling)

    def _test(self, columns: list[int], hypothesis: str) -> pd.Series:
        if hypothesis == "exogenous":
            raise ValueError('A Custom fit has no instruments, and so no test of "exogenous".')
        return term_test(self._draws, columns, hypothesis)

    def _on_the_mean(self) -> Array:
        raise ValueError("A Custom fit has no least squares fit to be set beside.")

    def test_equal_slopes(self, terms: str | Sequence[str] | None = None) -> pd.Series:
        """The Wald test that `terms` are equal across levels. They must be named."""
        if terms is None:
            raise ValueError(
                "Nothing shows which variables of a Custom fit are slopes. Name them, from "
                f"{listing(self._contents.variables)}."
            )
        return equal_slopes_test(self._draws, terms, self._design.sampling.is_dependent)

    def effects(self, prob: float = 0.95, *, kind: str = "shift") -> pd.DataFrame:
        """Each subject's own variables, indexed by (factor, group, term, tau)."""
        return questions.effects_table(self._contents, self.summary(prob), kind)

    # ---- Predictions ----

    def simulate(
        self,
        data: Any,
        draws: int = 1000,
        *,
        random_seed: Any = None,
        scale: str = "formula",
        latent: bool = False,
        effects: bool = True,
    ) -> Array:
        """New responses (draws, rows), as in `Fit`. A subject's rows share its variables."""
        predictor = self._parts.predictor(scale, effects)
        return questions.simulate(predictor, data, draws, latent, random_seed)

    def plot_curves(
        self,
        x: str,
        prob: float = 0.95,
        *,
        at: Mapping[str, Any] | None = None,
        ax: Any = None,
        by: str | None = None,
        bands: bool = True,
        simultaneous: bool = False,
        scale: str = "formula",
        facet: bool = False,
    ) -> Figure:
        """The fitted quantiles along one column, as in `Fit`.

        They are those of a typical subject, unless `by` or `at` names the subjects' column.
        """
        at = at or {}
        design = self._contents.design_for_curves([x, by, *at])
        predictor = self._contents.predictor(scale, design)
        errors = self._draws.errors if flag(simultaneous, "simultaneous") else None
        options = DrawnBands(flag(bands, "bands"), prob, self._layout.critical(prob), errors)
        return quantile_curves_figure(predictor, x, by, at, options, flag(facet, "facet"), ax)

    counterfactual = _refused("counterfactual", BY_FORMULA)
    decompose = _refused("decompose", BY_FORMULA)
    density = _refused("density", "Use cdf or simulate, or fit LID.")
    marginal_effects = _refused("marginal_effects", BY_DETERMINISTIC)
    plot_density = _refused("plot_density", "Plot the draws of simulate, or fit LID.")
    plot_effects = _refused("plot_effects", "Give plot the name of a subject's variable.")
    plot_return_levels = _refused("plot_return_levels", "Fit Tail.")
    plot_smooths = _refused("plot_smooths", "Use plot_curves.")
    population_effects = _refused("population_effects", BY_FORMULA)
    robust_interval = _refused("robust_interval", "That is for instruments, in Score.")
    shortfall = _refused("shortfall", BY_SIMULATION)

    # ---- ArviZ and files ----

    @cached_property
    def idata(self) -> InferenceData:
        """The calibrated draws of the model's variables, and the sampler's own beside them."""
        return container(self._contents.groups)

    def to_arviz(
        self,
        data: Any = None,
        *,
        draws: int | None = None,
        pointwise: bool = True,
        random_seed: Any = None,
    ) -> InferenceData:
        """The fit for ArviZ's summaries, plots and checks, by the model's variables."""
        return exports.to_arviz(self._contents, data, draws, pointwise, random_seed)

    def compute_log_likelihood(self, *, draws: int | None = None) -> InferenceData:
        """A copy of `idata` with each row's log likelihood, as in `Fit`."""
        return container(exports.with_log_likelihood(self._with_additions, draws))

    def save(self, path: str | PathLike[str]) -> None:
        """Write one NetCDF file, as in `Fit`. It holds `build` too, which `load` runs on trust."""
        saving.write(path, self._with_additions)

    def _state(self) -> dict[str, Any]:
        return {"contents": self._with_additions}

    def __setstate__(self, state: dict[str, Any]) -> None:
        CustomFit.__init__(self, state["contents"])

    @property
    def _with_additions(self) -> FitContents:
        """The contents, with any groups that the user has added to `idata`."""
        return replace(self._contents, groups=groups_of(self.idata))
