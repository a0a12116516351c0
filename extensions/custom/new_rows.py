"""The quantiles of any rows at each draw of a `Custom` fit, or an error if they would be wrong.

The model's graph is evaluated with other data. Three things need care:

- A statistic of the rows, such as the mean by which a column is centred, keeps its fitted value.
- An unseen subject makes some variables longer. Their new elements are drawn given each draw of
  their parents, which serves centred and non-centred hierarchies alike. For a typical subject they
  are their distribution's median instead.
- A latent Gaussian process has a variable for each row. The new rows then follow the fitted ones,
  and the Cholesky factor conditions them on those.

Any other way in which a row depends on the rest is caught by evaluating the model twice.

There are N draws, L levels, n fitted rows and m new ones. Rows come encoded, as a matrix X.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import support_point
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from pymc_quantile.adjustments.own_models.graphs import ALL_DRAWS, SHAPE_ERRORS, nearly_equal
from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.stack import draws_of
from pymc_quantile.extensions.custom.columns import TYPICAL
from pymc_quantile.extensions.custom.model import ModelGraph, ModelRows
from pymc_quantile.extensions.custom.structure import as_function, statistics_of, variables_along
from pymc_quantile.models.contract.record import POTENTIAL

CHECKED_DRAWS = 3  # The checks evaluate the model at this many draws.
# Under a Gaussian process, a fitted row that is given again gets its quantile again, but for the
# jitter on the covariance's diagonal. It may miss by this share of the posterior's SD.
REPEAT_TOLERANCE = 0.2
REPEATED_ROWS = 10
REPEAT_DRAWS = 40
SLOPE_STEP = 0.01  # A slope is measured over this many SDs of a variable.

Values = dict[Any, Array]  # The draws (k, ...) of each free variable, by its tensor.


class Extension(NamedTuple):
    """Some rows as the model takes them, with the lengths that they need of its dims."""

    X: Array
    lengths: dict[str, int]  # Each subject's dim has one element more for each new subject.
    typical: set[str]  # In these dims, the one new element is a typical subject.

    @classmethod
    def of(cls, X: Array, rows: ModelRows, subjects: tuple[str, ...]) -> Extension:
        X = X.copy()
        lengths = {}
        typical = set()
        for name in subjects:
            codes = X[:, 1 + list(rows.roles).index(name)]  # This is a view, and is renumbered.
            count = len(rows.labels[name])
            if (codes == TYPICAL).any():
                typical.add(name)
            is_new = (codes == TYPICAL) | (codes >= count)
            distinct, numbers = np.unique(codes[is_new], return_inverse=True)
            codes[is_new] = count + numbers
            lengths[name] = count + len(distinct)
        return cls(X, lengths, typical)

    def after(self, fitted: Array) -> Extension:
        return self._replace(X=np.vstack([fitted, self.X]))


@dataclass(frozen=True, eq=False)
class QuantileDraws:
    """A model with draws of its variables, from which the quantiles of any rows follow."""

    graph: ModelGraph
    rows: ModelRows
    posterior: xr.Dataset

    @property
    def count(self) -> int:
        return self.posterior.sizes["chain"] * self.posterior.sizes["draw"]

    def at_fitted(self, picks: Any = ALL_DRAWS, rows: Any = slice(None)) -> Array:
        """The quantiles (k, L, rows) of some of the fitted rows, at the k draws that are picked."""
        return self._evaluate(self._compiled, self._values(picks), self._fitted, rows)

    def at(self, X: Array, picks: Any = ALL_DRAWS, rng: np.random.Generator | None = None) -> Array:
        """The quantiles (k, L, m) of complete new rows. `rng` draws any unseen subjects."""
        new = Extension.of(X, self.rows, self.graph.subjects)
        for name, length in new.lengths.items():
            if length > len(self.rows.labels[name]):
                self._require_exchangeable(name)
        together = new.after(self.rows.X)
        values = self._extended(self._values(picks), together, rng or fixed_rng(len(X)))
        self._require_sound(values, picks, new)
        if self.has_row_variables:
            return self._evaluate(self._compiled, values, together, slice(len(self.rows.X), None))
        return self._evaluate(self._compiled, values, new)

    def signature(self) -> Array:
        """Numbers that tell this model from another: its quantiles and priors at a few draws."""
        values = self._values(self._spaced(CHECKED_DRAWS))
        quantiles = self._evaluate(self._interpreted, values, self._fitted)
        priors = [
            pm.logp(self._drawn_afresh(rv), self._inputs[rv]).sum()
            for rv in self.graph.own_variables
        ]
        inputs = {tensor: tensor for tensor in self._inputs.values()}
        function = as_function(pt.stack(priors), inputs, {}, mode="FAST_COMPILE")
        log_priors = [function(*draw) for draw in self._arguments(values, self._fitted)]
        return np.append(quantiles, log_priors)

    def slopes(self, rv: Any) -> Iterator[Array]:
        """Yield the change (n,) in the quantiles, as each element of a variable moves a little.

        It is measured at one draw, and summed over the levels.
        """
        values = self._values([0])
        at_draw = self._evaluate(self._interpreted, values, self._fitted)
        steps = SLOPE_STEP * draws_of(self.posterior, rv.name).std(axis=0)
        for element in np.ndindex(steps.shape) if rv.dtype.startswith("float") else ():
            moved = values[rv].copy()
            moved[0, *element] += steps[element]
            at_moved = self._evaluate(self._interpreted, values | {rv: moved}, self._fitted)
            yield np.nan_to_num(at_moved - at_draw).sum(axis=(0, 1))

    @cached_property
    def has_row_variables(self) -> bool:
        """Whether some variable has an element for each row, as a latent Gaussian process has."""
        values = self._values([0])
        longer = Extension.of(self.rows.X[:1], self.rows, self.graph.subjects).after(self.rows.X)
        extended = self._extended(values, longer, fixed_rng(0))
        return any(extended[rv].shape != values[rv].shape for rv in values)

    # Evaluating the graph.

    @cached_property
    def _inputs(self) -> dict[Any, Any]:
        """A new input for each free variable, for each column's data, and for each dim's length."""
        dims = [self.graph.model.dim_lengths[dim] for dim in ("row", *self.graph.subjects)]
        tensors = [*self.graph.own_variables, *self.graph.data.values(), *dims]
        return {tensor: tensor.type() for tensor in tensors}

    @cached_property
    def _fixed(self) -> dict[Any, Any]:
        """The value of each statistic of the fitted rows, and of each observed variable."""
        graph = self.graph
        outputs = [graph.quantile, *graph.own_variables]
        return graph.observations | statistics_of(outputs, graph.model, set(graph.data.values()))

    @cached_property
    def _compiled(self) -> Any:
        return as_function(self.graph.quantile, self._inputs, self._fixed)

    @cached_property
    def _interpreted(self) -> Any:
        """The quantile as NumPy evaluates it, which checks every shape and index."""
        return as_function(self.graph.quantile, self._inputs, self._fixed, mode="FAST_COMPILE")

    @cached_property
    def _fitted(self) -> Extension:
        return Extension.of(self.rows.X, self.rows, self.graph.subjects)

    def _values(self, picks: Any) -> Values:
        return {rv: draws_of(self.posterior, rv.name)[picks] for rv in self.graph.own_variables}

    def _spaced(self, count: int) -> Array:
        return np.linspace(0, self.count - 1, count).astype(int)

    def _arguments(self, values: Values, rows: Extension) -> Iterator[tuple[Array, ...]]:
        """Yield the arguments of a function of `_inputs`, for each draw in turn."""
        columns = self.rows.columns(rows.X)
        data = [columns[name].astype(tensor.dtype) for name, tensor in self.graph.data.items()]
        lengths = [np.array(length) for length in (len(rows.X), *rows.lengths.values())]
        for draw in zip(*values.values(), strict=True):
            yield *draw, *data, *lengths

    def _evaluate(
        self, function: Any, values: Values, rows: Extension, kept: Any = slice(None)
    ) -> Array:
        with np.errstate(all="ignore"):
            by_draw = [function(*draw)[:, kept].copy() for draw in self._arguments(values, rows)]
        return np.array(by_draw, float)

    # Variables that the new rows make longer.

    def _drawn_afresh(self, rv: Any) -> Any:
        """A variable's distribution, given the inputs that stand for everything else."""
        constants = {key: key.type.filter_variable(value) for key, value in self._fixed.items()}
        others = {tensor: new for tensor, new in self._inputs.items() if tensor is not rv}
        return clone_replace(rv, others | constants)

    def _extended(self, values: Values, rows: Extension, rng: np.random.Generator) -> Values:
        """The variables' draws, with the further elements that these rows need."""
        model = self.graph.model
        inputs = {tensor: tensor for tensor in self._inputs.values()}
        grown = [name for name, size in rows.lengths.items() if size > self._fitted.lengths[name]]
        changed = {*self.graph.data.values(), *(model.dim_lengths[dim] for dim in ("row", *grown))}
        values = dict(values)
        for rv, draws in values.items():  # A variable comes after its parents.
            fresh = self._drawn_afresh(rv)
            if {self._inputs[tensor] for tensor in changed}.isdisjoint(ancestors([fresh])):
                continue
            centre = _centre(fresh)
            size_of = as_function(centre.shape, inputs, {}, mode="FAST_COMPILE")
            try:
                shape = tuple(size_of(*next(self._arguments(values, rows))))
            except SHAPE_ERRORS:
                raise _cannot_extend(rv, "its prior has a fixed size") from None
            if shape == draws.shape[1:]:
                continue

            is_typical = not rows.typical.isdisjoint(model.named_vars_to_dims.get(rv.name, ()))
            if not is_typical:
                self._require_independent(rv, draws.shape[1:], shape)
            seed = int(rng.integers(2**31))
            output = centre if is_typical else fresh
            draw = as_function(output, inputs, {}, mode="FAST_COMPILE", random_seed=seed)
            with np.errstate(all="ignore"):
                longer = np.array([draw(*given) for given in self._arguments(values, rows)])
            longer[tuple(map(slice, draws.shape))] = draws
            values[rv] = longer
            changed.add(rv)
        return values

    def _require_independent(self, rv: Any, old: tuple[int, ...], new: tuple[int, ...]) -> None:
        """Raise unless a variable's new elements can be drawn without regard to its old ones."""
        batch_axes = rv.ndim - rv.owner.op.ndim_supp
        if old[batch_axes:] != new[batch_axes:]:
            raise _cannot_extend(rv, "its elements are not independent")
        if isinstance(rv.owner.op, pm.Flat | pm.HalfFlat):
            raise _cannot_extend(rv, "its prior is flat")
        own_potentials = [item for item in self.graph.model.potentials if item.name != POTENTIAL]
        if rv in set(ancestors(own_potentials)):
            raise _cannot_extend(rv, "a potential is part of its prior")

    # Checks.

    def _require_sound(self, values: Values, picks: Any, new: Extension) -> None:
        """Raise if the new rows would change the fitted ones, or would be changed by them."""
        count = len(self.rows.X)
        first = {rv: draws[:CHECKED_DRAWS] for rv, draws in values.items()}
        original = self._values(np.arange(self.count)[picks][:CHECKED_DRAWS])
        expected = self._evaluate(self._interpreted, original, self._fitted)
        try:
            together = self._evaluate(self._interpreted, first, new.after(self.rows.X))
            is_sound = nearly_equal(together[..., :count], expected)
            if self.has_row_variables:
                is_sound &= self._repeats_fitted_rows
            else:
                alone = self._evaluate(self._interpreted, first, new)
                is_sound &= nearly_equal(together[..., count:], alone)
        except IndexError as error:
            raise ValueError(
                f"These rows index a variable beyond its end: {str(error).splitlines()[0]}. To "
                'predict an unseen subject, give its variables the column as a dim: dims="id".'
            ) from None
        except SHAPE_ERRORS:
            is_sound = False
        if not is_sound:
            raise ValueError(
                "In this model a row's quantile depends on the other rows or on their number, so "
                "new rows cannot be predicted. A mean or a range of all the rows is allowed. Take "
                'every column from rows["x"], and compute any rank, running sum or group mean as '
                "a column beforehand. predict() without data still gives the fitted rows."
            )

    @cached_property
    def _repeats_fitted_rows(self) -> bool:
        """Whether some fitted rows, given as new ones, get nearly the quantiles that they had."""
        chosen = np.linspace(0, len(self.rows.X) - 1, REPEATED_ROWS).astype(int)
        together = Extension.of(self.rows.X[chosen], self.rows, self.graph.subjects)
        together = together.after(self.rows.X)
        values = self._extended(self._values(self._spaced(REPEAT_DRAWS)), together, fixed_rng(0))
        quantiles = self._evaluate(self._interpreted, values, together)
        fitted = quantiles[..., chosen]
        miss = quantiles[..., -REPEATED_ROWS:] - fitted
        return bool(np.mean(miss**2) <= REPEAT_TOLERANCE**2 * fitted.var(axis=0).mean())

    def _require_exchangeable(self, subject: str) -> None:
        """Raise unless the subjects can swap places, as they cannot in a random walk over them."""
        values = self._values(self._spaced(CHECKED_DRAWS))
        along = variables_along(self.graph.model, subject)
        rolled = values | {rv: np.roll(values[rv], 1, 1 + axis) for rv, axis in along.items()}
        X = self.rows.X.copy()
        position = 1 + list(self.rows.roles).index(subject)
        X[:, position] = (X[:, position] + 1) % len(self.rows.labels[subject])
        swapped = self._evaluate(self._interpreted, rolled, self._fitted._replace(X=X))
        if not nearly_equal(swapped, self._evaluate(self._interpreted, values, self._fitted)):
            raise ValueError(
                f"In this model each {subject!r} has a place of its own among the others, so there "
                "is no unseen or typical one. Name one that was fitted. If build has an array with "
                "a value for each, make that a column of the table."
            )


def _centre(rv: Any) -> Any:
    """The median of each element of a variable, or where PyMC knows none, its mean or mode."""
    point = support_point(rv)
    with suppress(NotImplementedError):
        return pt.broadcast_to(pm.icdf(rv, 0.5, warn_rvs=False), point.shape)
    return point


def _cannot_extend(rv: Any, reason: str) -> ValueError:
    return ValueError(
        f"These rows need further elements of {rv.name!r}, which cannot be drawn, since {reason}. "
        "Give each subject independent variables, as pm.Normal does. For a Gaussian process, use "
        "pm.gp.HSGP, or pm.gp.Latent in its default form."
    )
