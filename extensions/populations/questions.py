"""What a fit says of a whole population: treatment effects, counterfactuals and decompositions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from pymc_quantile.engine.arrays import Array, flag
from pymc_quantile.engine.limits import require_few_quantiles
from pymc_quantile.engine.threads import serial_blas
from pymc_quantile.engine.warning import QuantileWarning, about, changed, concerned, warn
from pymc_quantile.engine.wording import listing
from pymc_quantile.estimates import Estimates
from pymc_quantile.extensions.populations.counterfactuals import counterfactual
from pymc_quantile.extensions.populations.fitted import Population
from pymc_quantile.extensions.populations.heaps import HeapedPopulation, has_heaps
from pymc_quantile.extensions.populations.treatments import Answer, decomposition, effects
from pymc_quantile.inference.layout import Layout
from pymc_quantile.inference.terms import PopulationTerms
from pymc_quantile.inference.withheld import by_column
from pymc_quantile.prediction.predictor import Predictor
from pymc_quantile.prediction.tail_questions import Tails
from pymc_quantile.reporting.report import Intervals, Question

CHAINS, DRAWS = 4, 1000
INTERVALS = "that allow for the fit and for the drawing of the rows"
ACROSS_HEAPS = "from percentiles of a resampled distribution regression, which allows for ties"
OF_COEFFICIENTS = {"heap-as-limit"}  # Warnings that say nothing of a population.


class Populations(Tails):
    def population_effects(
        self, variable: str, quantiles: Any = None, *, among: str = "all", scale: str = "formula"
    ) -> Estimates:
        """How the quantiles of the whole population move with one column of the data.

        For a dummy or a category it is the quantile treatment effect, from the formula's baseline
        to each other value. That is right if either the formula is, or a logistic regression of the
        column on the other terms. For a number or a date it is the effect of one more unit or day
        for everyone, as a slope, and rests on the formula alone.

        A column that is also lagged changes in every period, so its effect includes that of its
        lags. Lags of the response are held fixed. If another column is a ready-made product or
        power of this one, an error says what to write in the formula instead.

        The fit needs seven or more levels, from 0.1 or less to 0.9 or more, and no group effects or
        `event=`. A quantile that lies in a heap of equal responses has an effect of exactly zero.

        Parameters
        ----------
        variable : str
            A column that the terms read.
        quantiles : float or list of floats, optional
            The population's levels, within the range of the fitted ones. By default, those.
        among : "all" or "treated"
            "treated" gives the effect on the rows that had each value other than the baseline.
        scale : "formula" or "response"
            "response" gives it in the response's own units, after a transform such as a log.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("foodexp ~ income", data, np.arange(1, 10) / 10).fit()
        >>> effects = fit.population_effects("income")
        >>> effects.test("income", "constant")
        """
        return self._answer(lambda rows: effects(rows, variable, among), quantiles, scale, variable)

    def counterfactual(
        self,
        data: Any,
        quantiles: Any = None,
        *,
        scale: str = "formula",
        paired: bool | None = None,
    ) -> Estimates:
        """The population's quantiles as `observed`, if its table were `data`, and the `difference`.

        Parameters
        ----------
        data : DataFrame
            Either some or all of the fitted units, changed, or a separate sample. Fitted units are
            compared with themselves, which makes the difference precise. A separate sample is
            compared with all the fitted rows. Rows are weighted by the fit's columns of weights,
            and those outside a survey's subset do not count.
        quantiles, scale
            As for `population_effects`.
        paired : bool, optional
            True if the rows are fitted units, which are then matched by their index. False for a
            separate sample. By default their values decide, and any doubt is an error.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("foodexp ~ income", data, np.arange(1, 10) / 10).fit()
        >>> fit.counterfactual(data.assign(income=data["income"] + 100), [0.1, 0.5, 0.9]).summary()
        """
        paired = None if paired is None else flag(paired, "paired")
        counts = self._report.model.rows
        left_out = counts.missing + counts.weightless + counts.outside
        return self._answer(
            lambda rows: counterfactual(rows, data, left_out, paired), quantiles, scale
        )

    def decompose(
        self, group: str, quantiles: Any = None, *, reference: Any = None, scale: str = "formula"
    ) -> Estimates:
        """The `total` gap between two groups' quantiles, as `composition` plus `structure`.

        The composition is how far the reference group's quantiles would move if it had the other
        group's terms. The structure is the rest: the gap between rows that are alike.

        Parameters
        ----------
        group : str
            A column that the terms read, with two values.
        reference : optional
            The value whose group is subtracted. By default, the formula's baseline.
        quantiles, scale
            As for `population_effects`.

        Examples
        --------
        >>> rng = np.random.default_rng(1)
        >>> city = rng.integers(2, size=600)
        >>> skill = rng.normal(city / 2)
        >>> data = {"city": city, "skill": skill, "pay": rng.normal(skill + city)}
        >>> fit = pmq.ALD("pay ~ city * skill", data, np.arange(1, 10) / 10).fit()
        >>> print(pmq.table(fit.decompose("city", [0.1, 0.5, 0.9])))
        """
        return self._answer(lambda rows: decomposition(rows, group, reference), quantiles, scale)

    def _answer(
        self,
        question: Callable[[Population], Answer],
        quantiles: Any,
        scale: str,
        variable: str | None = None,
    ) -> Estimates:
        with serial_blas():
            predictor = self._predictor(scale)
            population = self._population(predictor, quantiles)
            require_few_quantiles(len(population.tau), 1 if variable else 3)
            answer = question(population)
            require_few_quantiles(len(population.tau), len(answer.terms))
            clusters = (
                self._layout.clusters and round(min(self._layout.clusters - 1, answer.df)) + 1
            )
            df = clusters - 1 if clusters else np.inf
            estimate, draws = population.drawn(list(answer.terms.values()), CHAINS * DRAWS, df)

        tau, names, order = population.levels, tuple(answer.terms), predictor.scale.order
        draws = draws.reshape(CHAINS, DRAWS, len(tau), -1)[:, :, order]
        coords = {"chain": range(CHAINS), "draw": range(DRAWS), "tau": tau, "term": list(names)}
        posterior = xr.Dataset({"beta": (list(coords), draws)}, coords)
        is_level = np.isin(names, ["observed", "counterfactual"]) & (variable is None)
        layout = Layout(tau, names, is_level, clusters)
        if estimate is not None:
            layout = layout._replace(classical=estimate[order])

        warn(answer.warnings)
        units = f", in units of {predictor.response_name}" if predictor.scale.response else ""
        report = self._report._replace(
            question=Question(answer.subject + units, answer.rows),
            intervals=Intervals(ACROSS_HEAPS if layout.is_resampled else INTERVALS),
            warnings=answer.warnings
            + self._inherited(population.tau)
            + self._unbounding(answer.moved),
        )
        named = PopulationTerms(
            layout, self._terms.subject[0], predictor.response_name, variable, self._terms.clustered
        )
        return Estimates({"posterior": posterior}, named, report)

    def _population(self, predictor: Predictor, quantiles: Any) -> Population:
        plain = Population.of(predictor, self._rows, quantiles)
        if has_heaps(plain):  # It needs the fit's terms and rows, and none of its coefficients.
            return HeapedPopulation(predictor, plain.rows, plain.labels, plain.tau)
        if (unsettled := self._withheld.estimates.any(axis=1)).any():
            raise ValueError(
                "A population's quantiles need every coefficient, and some are NaN at level "
                f"{listing(self._layout.tau[unsettled])}. The fit's warnings say why."
            )
        return plain

    def _inherited(self, tau: Array) -> list[QuantileWarning]:
        """The fit's warnings about these levels. The terms that they name are not an answer's."""
        kept = (w for w in self._report.warnings if not (w._withholds or w.code in OF_COEFFICIENTS))
        nearest = self._layout.tau[np.abs(np.subtract.outer(tau, self._layout.tau)).argmin(axis=1)]
        general = [changed(warning, terms=()) for warning in kept]
        return [
            changed(warning, levels=()) for warning in about(general, nearest, self._layout.terms)
        ]

    def _unbounding(self, moved: Array) -> list[QuantileWarning]:
        """The fit's Stops that leave no interval for an answer which moves these terms (p,)."""
        tau, terms, found = self._layout.tau, self._layout.terms, []
        for warning in self._report.warnings:
            named = concerned(by_column(warning, terms, self._terms.positions), tau, terms)
            if warning._withholds == "intervals" and (not warning.terms or named[:, moved].any()):
                found.append(changed(warning, levels=(), terms=()))
        return found
