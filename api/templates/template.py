"""`Template`: the base class of the public models, such as `ALD` and `Score`.

A template is a model that a user has specified and not yet fitted. Its method, a `Method`, holds
its options without the data. Making a template reads and checks its table, and gives a set-up,
which holds all that is known before sampling. `fit` samples that set-up. The steps in `fitting/` do
the work of both.
"""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm

from pymc_quantile.engine.arrays import whole_number
from pymc_quantile.engine.caller import caller_namespace
from pymc_quantile.engine.levels import level_labels
from pymc_quantile.engine.limits import require_fitting_draws
from pymc_quantile.engine.stack import InferenceData
from pymc_quantile.engine.threads import serial_blas
from pymc_quantile.engine.warning import warn
from pymc_quantile.extensions.groups.sd_priors import sd_priors
from pymc_quantile.fit import Fit
from pymc_quantile.fitting.bootstrap import bootstrap
from pymc_quantile.fitting.cross_validation import cross_validate
from pymc_quantile.fitting.defaults import set_up_with_defaults
from pymc_quantile.fitting.finishing import description_of, finish
from pymc_quantile.fitting.method import Method
from pymc_quantile.fitting.model import BuiltModel
from pymc_quantile.fitting.own_draws import read_draws
from pymc_quantile.fitting.plain import PlainSetup
from pymc_quantile.fitting.reading import read_like, read_table
from pymc_quantile.fitting.setup import FitRequest, Setup, sampler_for
from pymc_quantile.fitting.table import InMemoryTable, Table
from pymc_quantile.reporting.markup import as_html
from pymc_quantile.reporting.report import header
from pymc_quantile.storage.pickling import Portable

CANNOT_REFIT = """\
What was added to template.model may belong to these rows, so it cannot be refitted to others.
Write it in a function, and pass that as prior=. Such a template can be refitted:

    def prior():
        beta = pm.Flat("beta", dims=("tau", "term"))
        ...  # What you added, with beta in place of model["beta"].
        return beta
"""


class Template(Portable):
    """A model that is ready to fit: a formula and its rows, joined to one method."""

    # The PyMC model, once `model` has been asked for. Nothing else in a template ever changes.
    _built: BuiltModel | None = None

    def __init__(
        self,
        method: Method,
        formula: str,
        data: Any,
        quantiles: Any,
        missing: str,
        collinear: str,
        **per_row: Any,
    ) -> None:
        with serial_blas():
            namespace = caller_namespace()
            table = read_table(
                method, formula, data, quantiles, missing, collinear, per_row, namespace
            )
            self._setup = _set_up(method, table)
        # The set-up may have swapped the method for one that suits its rows. Another table starts
        # again from the method that the user asked for.
        self._method = method

    def with_data(self, data: Any) -> Self:
        """A template of this model for another table, which needs the same columns.

        Centres, knots, categories and defaults such as sigma are learned afresh.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> template = pmq.ALD("foodexp ~ income", data, 0.75)
        >>> poorer = template.with_data(data.query("income < 1000")).fit()
        """
        method = self._method
        table = self._refittable().table
        other = object.__new__(type(self))
        other._method = method
        with serial_blas():
            other._setup = _set_up(method, read_like(method, table, data))
        return other

    @property
    def model(self) -> pm.Model:
        """The `pm.Model`: the prior's variables, and the working likelihood as a potential.

        `beta` has dims (tau, term). If every term has a proper prior, `pm.sample_prior_predictive`
        can simulate it. Sample the model yourself and pass the result to `from_draws`, or add to
        it: `fit` samples it as it stands.

        With group effects, only `ALD` has a model. It is the usual one, with the effects as
        variables under the working likelihood. It is biased in small groups, so `fit` does not use
        it. Nor does `fit` use the model of `Tail`, which is of the excesses over a fixed threshold.

        Examples
        --------
        >>> template = pmq.ALD("foodexp ~ income", pmq.datasets.engel())
        >>> with template.model as model:
        ...     study = pm.Normal("earlier_study", model["beta"][0, 1], 0.05, observed=0.5)
        >>> fit = template.fit()
        """
        return self._built_model().model

    def fit(
        self,
        draws: int = 1000,
        chains: int = 4,
        sampler: str = "auto",
        random_seed: Any = None,
        progressbar: bool = True,
    ) -> Fit:
        """Sample the posterior and give the draws the spread of valid intervals.

        Parameters
        ----------
        draws, chains : int
            The shape of the result. Samplers do more work than this where they need to.
        sampler : str
            "auto" takes adaptive importance sampling (Ada-IS) where the posterior is nearly normal,
            and otherwise MCMC. For ALD with many terms, it first tries a normal approximation by
            expectation propagation, and keeps that at each level where it is as accurate as a
            chain. "laplace" does so for any number of terms. For exact draws, name "ada_is", "dram"
            or "coordinate"; for ALD and LID "hmc"; for ALD "gibbs" or "nuts". Under a PyMC prior
            other than a fixed normal or Laplace, "auto" is "blocks", and the only other choice is
            "nuts", for ALD.
        random_seed : int or Generator, optional
            The same seed gives the same draws, whatever the number of threads.
        progressbar : bool
            Show a bar once the fit has taken more than a moment.

        Examples
        --------
        >>> template = pmq.ALD("foodexp ~ income", pmq.datasets.engel())
        >>> fit = template.fit(draws=2000, random_seed=1)
        """
        with serial_blas():
            request = self._request(draws, chains, sampler, random_seed, progressbar)
            fit = self._finished(request)
        warn(fit.warnings)
        return fit

    def from_draws(self, idata: InferenceData) -> Fit:
        """The calibrated `Fit`, from your own run of any sampler on `model`.

        The draws get the calibration, the diagnostics and the warnings that `fit` gives its own.
        The model may have been added to. Draws of any other model raise an error, and so do
        variational ones. If they were adjusted already, the fit starts again from the originals.

        Parameters
        ----------
        idata : InferenceData
            The whole result of `pm.sample`, nutpie or `pmq.sample_ada_is`.

        Examples
        --------
        >>> template = pmq.ALD("foodexp ~ income", pmq.datasets.engel())
        >>> fit = template.from_draws(pmq.sample_ada_is(1000, template.model, random_seed=1))
        """
        setup = self._setup
        if setup.cannot_sample_model:
            raise ValueError(
                f"{setup.cannot_sample_model}, so draws of template.model cannot stand in for its "
                "own. Use fit(), with any prior as prior=."
            )
        assert isinstance(setup, PlainSetup)
        own_names = [part.name for part in setup.posterior.likelihood.variable.parts]
        with serial_blas():
            sampled = read_draws(idata, self.model, own_names)
            chains, draws = sampled.groups["posterior"]["beta"].shape[:2]
            request = self._request(draws, chains, "auto", random_seed=0, progressbar=False)
            fit = self._finished(replace(request, own_draws=sampled))
        warn(fit.warnings)
        return fit

    def cross_validate(
        self,
        folds: int = 5,
        *,
        random_seed: Any = None,
        forward: bool = False,
        sampler: str = "auto",
    ) -> pd.DataFrame:
        """Each level's loss on held-out rows, from a fit to the others. See also `compare`.

        Parameters
        ----------
        folds : int
            The rows are dealt at random into this many parts. Clusters stay whole, and with `time=`
            each part is a run of periods.
        random_seed : int or Generator, optional
        forward : bool
            Fit each fold to earlier periods only, as a forecaster must. It needs `time=`. The
            periods are cut into `folds + 1` runs, of which the first is never scored. Knots,
            centres and categories are learned afresh for each, and lags hold the real values.
        sampler : str
            The sampler of each refit, as in `fit`. "laplace" is the quickest.

        Returns
        -------
        DataFrame
            `pinball` is the mean check loss and `se` its standard error. `coverage` is the share
            of responses at or below the prediction.

        Examples
        --------
        >>> pmq.ALD("foodexp ~ income", pmq.datasets.engel(), [0.25, 0.75]).cross_validate()
        """
        (table,) = cross_validate(
            [self._refittable()], folds, random_seed, forward=forward, sampler=sampler
        )
        return table[["pinball", "se", "coverage"]]

    def bootstrap(
        self,
        replications: int = 200,
        *,
        prob: float = 0.95,
        random_seed: Any = None,
        sampler: str = "auto",
    ) -> pd.DataFrame:
        """Check the standard errors on this table, by refitting to resamples of it.

        It resamples the units that the fit takes as independent: rows, clusters, the outermost
        groups, or blocks of time. If rows are dependent in two ways that cross, there is no such
        unit, and an error says so. A survey's rows are reweighted according to its design.

        Parameters
        ----------
        replications : int
            With 200, `bootstrap_se` is good to about 5%, and `coverage` to about 0.02.
        prob : float
            The coverage that the refits' intervals aim for.
        random_seed : int or Generator, optional
        sampler : str
            The sampler of each refit, as in `fit`. "laplace" is the quickest.

        Returns
        -------
        DataFrame
            By (tau, term): the fit's `se`; `bootstrap_se`, which is the SD of the refits'
            estimates; and `coverage`, the share of their intervals that hold the whole table's
            estimate. `attrs` has the `units`, and how many refits `failed`. A number that the fit
            does not report, because the data cannot settle it, is NaN.

        Examples
        --------
        >>> template = pmq.ALD("foodexp ~ income", pmq.datasets.engel(), [0.25, 0.75])
        >>> template.bootstrap(50, random_seed=1)
        """
        return bootstrap(self._refittable(), replications, prob, random_seed, sampler)

    def __repr__(self) -> str:
        return header(self._setup.method.title, self._lines)

    def _repr_html_(self) -> str:
        return as_html(self._setup.method.title, self._lines)

    def _state(self) -> dict[str, Any]:
        """The attributes to pickle. The PyMC model is among them only if the user changed it."""
        return super()._state() | {"_built": self._built if self._changed else None}

    @property
    def _lines(self) -> dict[str, str]:
        """The lines of the printed template, by their labels."""
        levels = ", ".join(level_labels(self._setup.table.tau))
        return description_of(self._setup).lines | {"Levels": levels}

    @property
    def _changed(self) -> bool:
        """Whether the user has added to `model`, or replaced some part of it."""
        return self._built is not None and self._built.changed

    def _request(
        self, draws: int, chains: int, sampler: str, random_seed: Any, progressbar: bool
    ) -> FitRequest:
        """Check the arguments of `fit`."""
        setup = self._setup
        chains = whole_number(chains, "chains")
        draws = whole_number(draws, "draws", least=10)
        require_fitting_draws(chains * draws, setup.size)
        chosen = sampler_for(setup, sampler, is_extended=self._changed)
        if self._changed and setup.cannot_sample_model:
            raise ValueError(
                f"{setup.cannot_sample_model}, so it cannot sample what was added to "
                "template.model. Use prior=, or sample that model yourself."
            )
        return FitRequest(
            chains=chains,
            draws=draws,
            sampler=chosen,
            rng=np.random.default_rng(random_seed),
            show_progress=bool(progressbar),
            extended_model=self.model if self._changed else None,
        )

    def _finished(self, request: FitRequest) -> Fit:
        """Carry out a request, and make the `Fit`."""
        result = self._setup.fit(request)
        return finish(self._setup, result, request.extended_model)

    def _built_model(self) -> BuiltModel:
        if self._built is None:
            with serial_blas():
                self._built = self._setup.model()
        return self._built

    def _refittable(self) -> Setup:
        """The set-up, for fitting to other rows. Raises if the user has changed `model`."""
        if self._changed:
            raise ValueError(CANNOT_REFIT)
        return self._setup


def _set_up(method: Method, table: Table) -> Setup:
    """Set up a user's own table, whose formula must have every term that a prior names.

    A fold or a resample is not held to that, since it may lack a rare category.
    """
    for prior in method.priors:
        prior._require_known(table.design.formula.linear_terms)
    sd_priors(method.priors, table.rows.membership if isinstance(table, InMemoryTable) else None)
    return set_up_with_defaults(method, table)
