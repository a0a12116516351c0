"""A fit as ArviZ's container."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_quantile.arviz.finding import RowLabels
from pymc_quantile.arviz.linear import Linear
from pymc_quantile.arviz.log_density import as_log_prior
from pymc_quantile.arviz.posterior import allowed, by_term
from pymc_quantile.engine.arrays import Array, flag, whole_number
from pymc_quantile.engine.limits import require_storable
from pymc_quantile.engine.stack import (
    Groups,
    InferenceData,
    container,
    groups_of,
    sampled_posterior,
)
from pymc_quantile.engine.tables import table
from pymc_quantile.models.contract.record import LOG_PRIOR, POTENTIAL
from pymc_quantile.plots.figures import Figures
from pymc_quantile.prediction.lines import LEAST_LEVELS, spans_enough
from pymc_quantile.prediction.predictor import Predictor
from pymc_quantile.prediction.simulation import over_histories, simulated

ROWS = "__obs__"  # Bambi's name for that dim.


class Exports(Figures):
    @cached_property
    def idata(self) -> InferenceData:
        """The draws as the fit holds them. For ArviZ's plots and checks, see `to_arviz`.

        `posterior["beta"]` has dims (chain, draw, tau, term) and the calibrated covariance. After
        an adjustment, `posterior_unadjusted` holds the sampler's own draws.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
        >>> fit.idata.posterior["beta"].dims
        ('chain', 'draw', 'tau', 'term')
        """
        record = self._rows.record
        if record is None or "constant_data" in self._groups:
            return container(self._groups)
        return container(self._groups | {"constant_data": record.to_dataset(POTENTIAL)})

    def to_arviz(
        self,
        data: Any = None,
        *,
        draws: int | None = None,
        pointwise: bool = True,
        random_seed: Any = None,
    ) -> InferenceData:
        """The fit as Bambi would lay it out, for ArviZ's summaries, plots and checks.

        Parameters
        ----------
        data : DataFrame, optional
            Rows for the predictive draws, in place of the fitted ones. The log likelihood is always
            that of the fitted rows, as `az.loo` needs.
        draws : int, optional
            Keep only so many from each chain. Draws times rows may be up to 300 million.
        pointwise : bool
            False leaves out the groups that have a value for each draw and row.
        random_seed : int or Generator, optional

        Returns
        -------
        InferenceData
            `posterior` has the calibrated draws: each term, such as `x`; each smooth on a grid,
            such as `s(z)`; and each factor's `1|g`, `1|g_sigma` and `spread|g`. Where the fit has
            them, there are also `log_likelihood`, as from `compute_log_likelihood`; `log_prior`;
            and `posterior_predictive`, as from `simulate`. `attrs` says why any is absent.
            The draws of a term whose estimate or interval the fit withholds are NaN.

        Examples
        --------
        >>> import arviz as az
        >>> fit = pmq.ALD("foodexp ~ income", pmq.datasets.engel(), [0.1, 0.5, 0.9]).fit()
        >>> idata = fit.to_arviz()
        >>> az.summary(idata, var_names="income")
        >>> az.loo(idata)
        """
        if not flag(pointwise, "pointwise") and data is not None:
            raise ValueError("data is for the predictive draws, which pointwise=False leaves out.")
        kept, rng = self._kept(draws), np.random.default_rng(random_seed)
        own = _thinned(self._groups, kept)
        found, absent = self._by_row(own, data, kept, rng) if pointwise else ({}, {})
        stats = own["sample_stats"]
        if LOG_PRIOR in stats or self._report.model.prior is None:
            values = stats.get(LOG_PRIOR, xr.zeros_like(own["posterior"]["beta"][..., 0, 0]))
            found["log_prior"] = as_log_prior({"beta": values.reset_coords(drop=True)})
        else:
            absent["log_prior"] = "The fit did not record it."
        withheld = self._withheld.either
        posterior = by_term(self._groups["posterior"], self._terms, self._effects, kept, withheld)
        stats = stats.drop_vars(LOG_PRIOR, errors="ignore")
        groups = {"posterior": posterior, "sample_stats": stats} | found
        attrs = {f"no_{group}": reason for group, reason in absent.items()}
        if withheld.any():
            attrs["withheld"] = " ".join(w._finding for w in self.warnings if w._withholds)
        return container(groups, attrs)

    def compute_log_likelihood(self, *, draws: int | None = None) -> InferenceData:
        """A copy of `idata` with each row's log likelihood, for `az.loo` and `az.compare`.

        It is at the sampler's own draws, and summed over levels. `Score` has none, since it is
        no product over rows. For the quantiles themselves, `pmq.compare` is the more direct test.

        Parameters
        ----------
        draws : int, optional
            Keep only so many from each chain. The result has a value for each draw and row.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
        >>> fit.compute_log_likelihood(draws=100).log_likelihood["y"].shape
        (4, 100, 235)
        """
        groups = _thinned(groups_of(self.idata), self._kept(draws))
        potential = self._potential(groups)
        rows = RowLabels("row", np.arange(potential.shape[2]))
        values = rows.drawn(potential.log_likelihood(), potential.draws)
        groups["log_likelihood"] = xr.Dataset({"y": values})
        groups["observed_data"] = xr.Dataset({"y": rows.observed(potential.y)})
        return container(groups)

    @property
    def _without_rows(self) -> str:
        return f"The fitted rows {self._rows.absent}"

    def _kept(self, draws: int | None) -> Array:
        """The positions of so many in a chain."""
        count = self._groups["posterior"].sizes["draw"]
        wanted = count if draws is None else min(whole_number(draws, "draws"), count)
        return np.unique(np.linspace(0, count - 1, wanted).astype(int))

    def _potential(self, groups: Groups) -> Linear:
        record = self._rows.required("A pointwise log likelihood")
        return Linear(sampled_posterior(groups), record, self._distribution)

    def _by_row(
        self, groups: Groups, data: Any, kept: Array, rng: np.random.Generator
    ) -> tuple[Groups, dict[str, str]]:
        """The groups that have a value for each row, and why any is absent."""
        record, name = self._rows.record, allowed(self._design.formula.response_name)
        draws, frame = groups["posterior"], None if data is None else table.as_frame(data)
        reasons = {
            "log_likelihood": self._potential(groups).objection if record else self._without_rows,
            "posterior_predictive": self._without_predictive(fitted_rows=frame is None),
        }
        if frame is not None and reasons["posterior_predictive"]:
            raise ValueError(f"{reasons['posterior_predictive']}, so data has no predictive draws.")
        fitted = len(record.equations.y) if record else 0
        sizes = zip(
            reasons.values(), (fitted, fitted if frame is None else len(frame)), strict=True
        )
        rows = max([size for reason, size in sizes if not reason], default=0)
        require_storable(draws.sizes["chain"] * len(kept), rows, "rows", ", or pointwise=False")

        found, outcomes = {}, None
        if record:
            labels, outcomes = (
                _row_labels(self._rows.labels),
                (record.equations.recorded, record.equations.event),
            )
            if not reasons["log_likelihood"]:
                found["log_likelihood"] = labels.drawn(
                    self._potential(groups).log_likelihood(), draws
                )
        if frame is not None:
            labels, outcomes = _row_labels(frame.index), self._outcomes(frame)
        if not reasons["posterior_predictive"]:
            found["posterior_predictive"] = labels.drawn(self._responses(frame, kept, rng), draws)
        for group, values in zip(("observed_data", "constant_data"), outcomes or (), strict=False):
            if values is not None:
                found[group] = labels.observed(values * 1.0)
        datasets = {group: xr.Dataset({name: values}) for group, values in found.items()}
        return datasets, {group: f"{reason}." for group, reason in reasons.items() if reason}

    def _without_predictive(self, fitted_rows: bool) -> str | None:
        tau, record = self._layout.tau, self._rows.record
        if self._distribution is None and (len(tau) < LEAST_LEVELS or not spans_enough(tau)):
            return "A distribution takes three or more levels, which span at least half of it"
        if fitted_rows and record is None:
            return self._without_rows
        if fitted_rows and record and record.equations.basis.frequency is not None:
            return "With frequency=, a row is not one observation"
        return None

    def _responses(
        self, frame: pd.DataFrame | None, kept: Array, rng: np.random.Generator
    ) -> Array:
        predictor = self._predictor()._replace(support=self._layout.support)
        sizes = self._groups["posterior"].sizes

        def simulate(predictor: Predictor, picks: Array) -> Array:
            if frame is None:
                rows = predictor.fitted_rows(self._rows, True, "A predictive draw")
            else:
                rows = self._checked_rows(predictor, frame, latent=False)
            law, coefficients = self._distribution, self._predictive_draws
            return simulated(predictor, rows, law, coefficients, picks, rng)

        picks = np.add.outer(sizes["draw"] * np.arange(sizes["chain"]), kept).ravel()
        return over_histories(predictor, picks, simulate)

    def _outcomes(self, frame: pd.DataFrame) -> tuple[Array, Array | None] | None:
        """The responses and any events, if the new rows have them."""
        design, event = self._design, self._design.arguments.get("event", "")
        needed = {name for factor in design.formula.response.factors for name in factor.sources}
        if event is None or not needed | {event} <= {*frame.columns, ""}:
            return None
        return design.outcomes(frame), design.events(frame) if event else None


def _thinned(groups: Groups, kept: Array) -> Groups:
    return {name: group.isel(draw=kept, missing_dims="ignore") for name, group in groups.items()}


def _row_labels(index: pd.Index) -> RowLabels:
    """The table's own, if they are distinct whole numbers or texts."""
    is_plain = index.is_unique and index.inferred_type in ("integer", "string")
    return RowLabels(ROWS, np.array(index.tolist()) if is_plain else np.arange(len(index)))
