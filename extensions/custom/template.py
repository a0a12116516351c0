"""`Custom`: a template from any PyMC model of a quantile."""

from dataclasses import replace
from functools import partial
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
import pymc as pm

from pymc_quantile.engine.arrays import whole_number
from pymc_quantile.engine.caller import caller_namespace
from pymc_quantile.engine.levels import as_levels
from pymc_quantile.engine.progress import progress
from pymc_quantile.engine.stack import InferenceData
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.threads import serial_blas
from pymc_quantile.engine.warning import warn
from pymc_quantile.extensions.custom.columns import Build
from pymc_quantile.extensions.custom.fit import CustomFit
from pymc_quantile.extensions.custom.fitting import (
    TITLE,
    CustomArguments,
    CustomSetup,
    calibrated,
    users_draws,
)
from pymc_quantile.extensions.custom.model import ModelGraph
from pymc_quantile.fit import Fit
from pymc_quantile.fitting.cross_validation import cross_validate
from pymc_quantile.fitting.model import BuiltModel
from pymc_quantile.reporting.markup import as_html
from pymc_quantile.reporting.report import header
from pymc_quantile.samplers.plan import Plan
from pymc_quantile.storage.pickling import Portable


class Custom(Portable):
    """Any PyMC model of a quantile, such as a growth curve, a Gaussian process or a hierarchy.

    It is fitted under the asymmetric Laplace working likelihood, and the draws are then given the
    spread of valid intervals, as by `adjust`. The model's variables are the terms of the fit. Their
    estimates are posterior medians, and their intervals are percentiles.

    Parameters
    ----------
    response : str
        A column, or an expression such as "np.log(y)".
    build : function
        `build(rows)` is called inside a `pm.Model` that has the coords `tau` and `row`, and returns
        each row's quantile. `rows["x"]` is that column as `pm.Data`. Text, categories, and whole
        numbers that some variable has as its dim, come as codes from zero, with a coord of the
        column's name. Dates come as days.

        A result of shape (rows,) describes one level, and each level gets its own copy of every
        variable. A result of shape (levels, rows) lets the levels share variables.
    data : pandas or Polars DataFrame, or dict of columns
    quantiles : float or list of floats
        Levels strictly between 0 and 1. They are sorted.
    lower, upper : float, column name or array, optional
        Censoring points. A censored response is recorded at its limit.
    weights : column name or array, optional
        Sampling weights. Only their ratios matter.
    cluster : column name or array, or a list of two, optional
        Labels of groups whose rows may be dependent. By default, the subjects of any hierarchy.
    missing : "drop" or "raise"
        What to do about rows with a missing value in any column that is used.

    Examples
    --------
    >>> def power_law(rows):
    ...     size, power = pm.LogNormal("size", 6, 1), pm.Normal("power", 1, 0.5)
    ...     return size * (rows["income"] / 1000) ** power
    >>> fit = pmq.Custom("foodexp", power_law, pmq.datasets.engel(), 0.75).fit(random_seed=1)
    >>> fit.summary()["estimate"].xs("power", level="term").round(1).tolist()
    [0.9]
    """

    _public: BuiltModel | None = None  # The user's copy of the model, once it has been asked for.

    def __init__(
        self,
        response: str,
        build: Build,
        data: Any,
        quantiles: Any = 0.5,
        *,
        lower: Any = None,
        upper: Any = None,
        weights: Any = None,
        cluster: Any = None,
        missing: str = "drop",
    ) -> None:
        if not isinstance(response, str) or "~" in response:
            raise TypeError(
                'response must be a column\'s name, or an expression such as "np.log(y)". The rest '
                "of the model is in build."
            )
        if not callable(build):
            raise TypeError(
                "build must be a function that takes the rows and returns the quantile, and not "
                f"this {type(build).__name__}."
            )
        tau = np.sort(as_levels(quantiles))
        per_row = {"lower": lower, "upper": upper, "weights": weights, "cluster": cluster}
        self._read(
            CustomArguments(response, build, tau, per_row, missing, caller_namespace()), data
        )

    def with_data(self, data: Any) -> Self:
        """A template of this model for another table, which needs the same columns.

        `build` is called afresh, so categories and centres are those of the new table.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> template = pmq.Custom("foodexp", lambda rows: pm.Beta("b", 1, 1) * rows["income"], data)
        >>> poorer = template.with_data(data.query("income < 1000"))
        """
        setup = self._unchanged()
        for name, value in setup.table.reader.arguments.items():
            if np.ndim(value):
                raise ValueError(
                    f"{name} was given as an array, which belongs to the first table's rows. Give "
                    "it as a column's name."
                )
        other = object.__new__(type(self))
        other._read(setup.arguments, data)
        return other

    @property
    def model(self) -> pm.Model:
        """The `pm.Model`: what `build` makes, and the working likelihood as a potential.

        The deterministic `quantile` has dims (tau, row). Draw it from the priors, or sample the
        model yourself and pass the result to `from_draws`. To add to the model, change `build`.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> template = pmq.Custom("foodexp", lambda rows: pm.Beta("b", 1, 1) * rows["income"], data)
        >>> pm.draw(template.model["quantile"], 50).shape
        (50, 1, 235)
        """
        # The user gets a model of their own, so that `pm.set_data` on it cannot change a fit.
        if self._public is None:
            setup = self._setup
            graph = ModelGraph.of(setup.arguments.build, setup.model.rows)
            self._public = BuiltModel.as_it_is(graph.model)
        return self._public.model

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
            "auto" tries adaptive importance sampling on a small model, and otherwise runs
            Hamiltonian Monte Carlo until it has mixed. Or name one: "ada_is", "hmc", "dram", or
            "nuts" for `pm.sample`, which a model with discrete variables always gets.
        random_seed : int or Generator, optional
        progressbar : bool

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> template = pmq.Custom("foodexp", lambda rows: pm.Beta("b", 1, 1) * rows["income"], data)
        >>> fit = template.fit(random_seed=1)
        """
        setup = self._unchanged()
        plan = Plan(whole_number(chains, "chains"), whole_number(draws, "draws", least=10))
        setup.sampler.check(sampler)
        setup.sampler.require_enough(plan)
        rng = np.random.default_rng(random_seed)
        with serial_blas(), progress(1, bool(progressbar)) as report:
            report(0, "Compiling the model, and finding its posterior", 0)
            sampled = setup.sampler.sample(sampler, replace(plan, report=partial(report, 0)), rng)
            report(0, "Calibrating", 0.9)
            fit = CustomFit(calibrated(setup, sampled))
        warn(fit.warnings)
        return fit

    def from_draws(self, idata: InferenceData) -> Fit:
        """The calibrated fit, from your own run of any sampler on `model`.

        Parameters
        ----------
        idata : InferenceData
            The result of `pm.sample`, nutpie or `sample_ada_is`, with all of its variables.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> template = pmq.Custom("foodexp", lambda rows: pm.Beta("b", 1, 1) * rows["income"], data)
        >>> fit = template.from_draws(pmq.sample_ada_is(1000, template.model, random_seed=1))
        """
        setup = self._unchanged(checks_data=False)
        with serial_blas():
            fit = CustomFit(calibrated(setup, users_draws(setup, idata)))
        warn(fit.warnings)
        return fit

    def cross_validate(
        self, folds: int = 5, *, random_seed: Any = None, sampler: str = "auto"
    ) -> pd.DataFrame:
        """Each level's loss on held-out rows, from a fit to the others. See also `compare`.

        Parameters
        ----------
        folds : int
            The rows are dealt at random into this many parts, so a subject's other rows help to
            predict it. With `cluster=`, clusters stay whole, and are predicted as unseen subjects.
        random_seed : int or Generator, optional
        sampler : str
            The sampler of each refit, as in `fit`.

        Returns
        -------
        DataFrame
            `pinball` is the mean check loss and `se` its standard error. `coverage` is the share
            of responses at or below the prediction.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> template = pmq.Custom("foodexp", lambda rows: pm.Beta("b", 1, 1) * rows["income"], data)
        >>> template.cross_validate(random_seed=1)
        """
        (scores,) = cross_validate([self._refittable()], folds, random_seed, sampler=sampler)
        return scores[["pinball", "se", "coverage"]]

    def bootstrap(self, *_: Any, **__: Any) -> NoReturn:
        """A `Custom` template has no bootstrap, which would sample its model hundreds of times."""
        raise ValueError(
            "Custom has no bootstrap, which would build and sample its model hundreds of times. To "
            "check a few resamples, pass each to with_data, with a new label for every subject "
            "that is drawn."
        )

    def __repr__(self) -> str:
        return header(TITLE, self._lines)

    def _repr_html_(self) -> str:
        return as_html(TITLE, self._lines)

    @property
    def _lines(self) -> dict[str, str]:
        levels = ", ".join(f"{tau:g}" for tau in self._setup.table.tau)
        return self._setup.description.lines | {"Levels": levels}

    def _read(self, arguments: CustomArguments, data: Any) -> None:
        frame = table.as_frame(data)
        if not len(frame):
            raise ValueError("The data has no rows.")
        self._setup = CustomSetup.of(arguments, frame)

    def _state(self) -> dict[str, Any]:
        return {"_setup": self._unchanged(checks_data=False)}

    def _refittable(self) -> CustomSetup:
        return self._unchanged()

    def _unchanged(self, checks_data: bool = True) -> CustomSetup:
        """The set-up. Raises if the user has changed `model`, which would silently not count."""
        if self._public is None:
            return self._setup
        if self._public.changed:
            raise ValueError(
                "template.model has been added to, and a Custom template fits only what build "
                "makes. Put the addition in build."
            )
        original = self._setup.model.graph.model
        for data in self._public.model.data_vars if checks_data else ():
            if not np.array_equal(data.get_value(), original[data.name].get_value()):
                raise ValueError(
                    f"pm.set_data has changed {data.name!r} in template.model, and a template fits "
                    "the table that it was given. For another table, use with_data."
                )
        return self._setup
