"""From a method and its rows to a posterior.

A method holds the options of a model such as `ALD`, without the data. It supplies the likelihood
and the priors.

A large table is first reduced to a few rows that give the same posterior. The check loss is linear
on each side of the fit, so rows that lie well above it or well below it can be summed. Such a
reduction is exact for as long as the coefficients stay near the classical fit, which minimises that
loss. To widen a reduction is to make it exact farther out, by summing fewer rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.reduction.overview import Overview, overview_of
from pymc_quantile.engine.reduction.reduced import (
    Reduced,
    Reduction,
    checked_sample,
    worth_reducing,
)
from pymc_quantile.engine.reduction.source import InMemory, Source
from pymc_quantile.fitting.compatibility import SURVEY, can_be_reduced
from pymc_quantile.fitting.method import Method
from pymc_quantile.fitting.table import Table, features_of
from pymc_quantile.models.contract.placement import Placement
from pymc_quantile.models.contract.posterior import Posterior
from pymc_quantile.models.priors.families import AppliedPrior, apply_priors


class PosteriorSource(Protocol):
    """A method and some rows, whose posterior is computed when it is first needed."""

    @property
    def method(self) -> Method: ...

    @property
    def source(self) -> Source:
        """The object that runs a pass over all the rows, in memory or on Dask's workers."""

    @property
    def in_memory(self) -> Equations | None:
        """All the rows, unless they are in a Dask frame."""

    @property
    def is_reduced(self) -> bool:
        """Whether the posterior is computed from a reduction of the rows."""

    @property
    def sampled_rows(self) -> Equations:
        """A weighted sample of a large table's rows, in which each stands for many."""

    @property
    def posterior(self) -> Posterior: ...


@dataclass(frozen=True, eq=False)
class FromRows:
    """The usual `PosteriorSource`, for rows in memory or in a Dask frame."""

    method: Method
    source: Source
    in_memory: Equations | None
    is_reduced: bool

    @classmethod
    def of(cls, method: Method, table: Table, rows: Equations) -> FromRows:
        """The source for rows in memory, which are reduced only if that pays."""
        return cls(method, InMemory(rows), rows, should_reduce(method, table, rows))

    @cached_property
    def overview(self) -> Overview:
        """The totals and the random sample that the first pass over a large table collects."""
        return overview_of(self.source)

    @cached_property
    def sampled_rows(self) -> Equations:
        return checked_sample(self.overview.sample())

    @cached_property
    def posterior(self) -> Posterior:
        if self.in_memory is not None and not self.is_reduced:
            return posterior_of(self.method, self.in_memory)
        sample = self.sampled_rows
        reduction = Reduction.of(self.source, self.overview, self.method.keeps_order, sample)
        return posterior_of(self.method, reduction.equations())


def should_reduce(method: Method, table: Table, rows: Equations) -> bool:
    """Whether rows in memory are numerous enough, and their model plain enough, to reduce."""
    features = features_of(method, table.reader)
    if table.survey:
        features.append(SURVEY)
    return method.allows_reduction and worth_reducing(rows) and can_be_reduced(features)


def posterior_of(method: Method, equations: Equations) -> Posterior:
    """The method's likelihood times its prior.

    A reduction is exact only near the classical fit, so it is widened if the prior pulls far away.
    """
    _ = equations.solutions.default_sigma  # This raises if a line passes through every row.
    posterior = Posterior.of(method.likelihood(equations), method.priors)
    if isinstance(equations, Reduced):
        wider = equations.widened(posterior.landmarks())
        if wider:
            return posterior_of(method, wider)
    if posterior.prior.model:
        Placement.of(posterior)  # This raises if the likelihood cannot take the prior.
    posterior.prepare()
    return posterior


def prior_on_each_level(method: Method, rows: Equations) -> AppliedPrior:
    """The method's prior on beta, for a fit that does not draw beta from one posterior."""
    return apply_priors(method.priors, rows, np.eye(len(rows.tau))[None])


def on_every_row(source: PosteriorSource) -> Posterior:
    """The posterior as a PyMC model needs it: on all of the rows, and not tempered.

    A posterior with penalised splines may be tempered: made wider on purpose, before its draws are
    rescaled to give valid intervals.
    """
    if source.in_memory is None:
        raise ValueError(
            "A pm.Model, and so NUTS, needs all rows in memory, and these are in a Dask frame. "
            'Use fit() with sampler="auto", or call .compute() on the frame.'
        )
    posterior = source.posterior
    rows = posterior.likelihood.equations
    if rows.smooths.temperature is not None:
        untempered = rows.smooths._replace(temperature=None)
        return posterior_of(source.method, replace(rows, smooths=untempered))
    return posterior.on(source.in_memory) if isinstance(rows, Reduced) else posterior
