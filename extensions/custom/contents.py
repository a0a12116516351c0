"""`FitContents`: everything that a `Custom` fit holds, and what follows from that at once.

A subject is a category, such as a patient, whose variables the model pools.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, flag
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.stack import InferenceGroups
from pymc_quantile.extensions.custom.columns import TYPICAL, ColumnDesign
from pymc_quantile.extensions.custom.model import CustomModel
from pymc_quantile.extensions.custom.new_rows import QuantileDraws
from pymc_quantile.extensions.custom.predictor import ModelPredictor, RowDraws
from pymc_quantile.extensions.custom.terms import (
    Elements,
    MedianDraws,
    PercentileLayout,
    VariableTerms,
    shown_variables,
)
from pymc_quantile.fit_parts import FitParts, is_lenient
from pymc_quantile.inference.layout import FittedRows
from pymc_quantile.inference.terms import FormulaTerms
from pymc_quantile.inference.withheld import Withheld
from pymc_quantile.prediction.scale import Scale
from pymc_quantile.reporting.report import Report


@dataclass(frozen=True, eq=False)
class FitContents:
    """A `Custom` fit's draws, with its model and what it keeps of its table."""

    groups: InferenceGroups  # ArviZ's groups, in which the draws are by the model's variables.
    layout: PercentileLayout
    design: ColumnDesign
    labels: pd.Index  # The index of the fitted rows.
    report: Report
    model: CustomModel
    variables: list[str]  # The variables whose elements are the terms.
    signature: Array  # The model's quantiles and priors at a few draws, as they were when fitted.
    # If the fit was loaded without its code, this keeps that code, unopened, to be saved again.
    saved_code: tuple[str, Array] | None = None

    @cached_property
    def draws(self) -> MedianDraws:
        """The draws by level and term, as summaries, tests and tables take them."""
        tau = self.layout.tau
        by_group = {
            name: Elements.of(self.groups[name], self.variables, len(tau))
            for name in ("posterior", "posterior_unadjusted")
        }
        elements = by_group["posterior"]
        shown = shown_variables(self.groups["posterior"], elements, self.design.subjects)
        clusters = FormulaTerms(self.layout, self.design).clustered
        terms = VariableTerms(
            self.layout, self.design.formula.response_name, elements.names, shown, clusters
        )
        groups = {name: of_group.as_dataset(tau) for name, of_group in by_group.items()}
        return MedianDraws(groups, terms, self.report)

    @cached_property
    def row_draws(self) -> RowDraws:
        """What evaluates the model at any rows. Raises unless it is the model that was fitted."""
        quantiles = QuantileDraws(self.model.graph, self.model.rows, self.groups["posterior"])
        try:
            signature = quantiles.signature()
        except (KeyError, TypeError, ValueError, IndexError, AssertionError):
            signature = np.empty(0)
        # The tolerance allows for other versions of the libraries, and for single precision.
        tolerance = 1e-6 * np.ptp(self.model.rows.observed["y"])
        is_same = signature.shape == self.signature.shape and np.allclose(
            signature, self.signature, rtol=1e-5, atol=min(tolerance, 1e-4), equal_nan=True
        )
        if not is_same:
            raise ValueError(
                "build does not make the model that was fitted: its variables, priors or quantiles "
                "differ. Use the same function, with the same values of any names that it reads."
            )
        return RowDraws(quantiles)

    @property
    def parts(self) -> ModelParts:
        return ModelParts(self.draws, self.design, FittedRows(None, self.labels), None, None, self)

    def predictor(self, scale: str, design: ColumnDesign, lenient: bool = False) -> ModelPredictor:
        """A predictor that reads rows by this `design`.

        Any term may bear on any row, so a level that has a withheld term is withheld in all rows.
        """
        columns = np.ones(1 + len(design.roles), bool)
        withheld = Withheld(*(np.outer(mask.any(axis=1), columns) for mask in self.draws.withheld))
        return ModelPredictor(
            design,
            self.layout,
            beta=Gaussian(np.empty(0), np.empty((0, 0))),
            effects=None,
            scale=Scale.named(scale, design.response),
            lenient=lenient,
            withheld=withheld if withheld.either.any() else None,
            support=self.layout.support if scale == "response" else None,
            model_draws=self.row_draws,
        )

    def design_for_curves(self, chosen: list[str | None]) -> ColumnDesign:
        """The design for a plot in which the user has `chosen` the values of some columns.

        Any other subject is a typical one. A column that never varies within a chosen subject, as
        an animal's diet may not, takes that subject's own value.
        """
        design = self.design
        X = self.model.rows.X
        following: dict[str, tuple[str, Array]] = {}
        for subject in (name for name in design.subjects if name in chosen):
            codes = X[:, design.position(subject)].astype(int)
            for name in design.roles.keys() - {*chosen, *following}:
                values = X[:, design.position(name)]
                by_label = np.empty(len(design.labels[subject]))
                by_label[codes] = values
                if (by_label[codes] == values).all():
                    following[name] = subject, by_label
        held = {name: TYPICAL for name in design.subjects if name not in (*chosen, *following)}
        return design.without(held=held, following=following)


class ModelParts(FitParts):
    """The parts of a `Custom` fit, as the library's questions to a fit take them."""

    def predictor(
        self, scale: str = "formula", effects: bool = True, unseen: str = "raise"
    ) -> ModelPredictor:
        contents: FitContents = self.custom
        design = contents.design
        if not flag(effects, "effects"):
            design = design.without(held=dict.fromkeys(design.subjects, TYPICAL))
        return contents.predictor(scale, design, is_lenient(unseen))
