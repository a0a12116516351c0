"""The priors that users write in PyMC: distributions by term, or a function that builds them.

Each is applied to the L quantile levels and the terms of a fit, and becomes a `PriorModel`, which
is a small PyMC model of the coefficients. A fixed normal or Laplace distribution becomes a
`Penalty` instead, as the library's own priors do, and so is sampled by compiled code.

A *column* is one column of the design, such as `region[T.north]`. A user may name it, or else its
whole term, such as `region`.
"""

from __future__ import annotations

import copy
import inspect
import re
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import change_dist_size
from pymc.printing import str_for_dist
from pymc.pytensorf import rvs_in_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import LaplaceRV, NormalRV
from pytensor.tensor.random.op import RandomVariable

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.levels import unspaced
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.priors.batches import PYTENSOR_LOCK, BatchFunction, constant_value
from pymc_quantile.models.priors.families import AppliedPrior, Flat, Prior
from pymc_quantile.models.priors.model import PriorModel, TermBlock
from pymc_quantile.models.priors.penalty import Penalty

EVERY_TERM = "every term"  # A distribution that is given alone, and not in a dict, has this name.
# A template's model and its draws use these names, so a prior's variables cannot.
RESERVED_NAMES = ("theta", "likelihood", "prior", "support", "chain", "draw", "group_sd")


class FromPyMC(Prior):
    """The base of the priors on coefficients that are written in PyMC."""

    def _apply(self, equations: Equations) -> AppliedPrior:
        # Refits usually have the same levels and terms, and then reuse what PyTensor has built.
        key = tuple(equations.tau), equations.basis.terms
        with PYTENSOR_LOCK:
            if key not in self._applied:
                self._applied[key] = self._apply_afresh(equations)
            return self._applied[key]

    @abstractmethod
    def _apply_afresh(self, equations: Equations) -> AppliedPrior:
        """Build the prior for the levels and the terms of some rows."""

    @cached_property
    def _applied(self) -> dict[Any, AppliedPrior]:
        return {}


class ByTerm(FromPyMC):
    """PyMC distributions, or priors of pymc-extras, by the names of terms. Others stay flat."""

    def __init__(self, distributions: Mapping[str, Any]) -> None:
        for name, distribution in distributions.items():
            _require_distribution(name, distribution)
        self.distributions = dict(distributions)

    def __repr__(self) -> str:
        return _listed(self.distributions)

    def _require_known(self, columns: Sequence[str]) -> None:
        for name in self.distributions:
            if not _columns_named(name, columns):
                terms = dict.fromkeys(map(_without_labels, columns))
                raise ValueError(
                    f"prior names {name!r}, which is no term of the formula. It can name "
                    f"{listing(terms)}. A smooth has its own prior."
                )

    def _apply_afresh(self, equations: Equations) -> AppliedPrior:
        tau = equations.tau
        terms = equations.basis.terms
        assigned = self._assigned(terms)
        whole = PriorModel.of(partial(self._add, assigned), tau, terms)
        applied = Flat()._apply(equations)._replace(description=repr(self))
        penalty = _as_penalty(whole, terms)
        if penalty is None:
            return applied._replace(model=whole)
        # The sandwich treats a Laplace prior as a normal one of the same variance.
        root = np.vstack([penalty.normal, penalty.laplace / np.sqrt(2)])
        return applied._replace(penalty=penalty, root=root)

    def _assigned(self, columns: Sequence[str]) -> dict[str, tuple[str, ...]]:
        """The columns that each name stands for. The name of fewer columns takes precedence.

        A name is left out if the fit lacks its columns, as a resample may lack a rare category.
        """
        named = {name: _columns_named(name, columns) for name in self.distributions}
        owners: dict[str, str] = {}
        for name in sorted(named, key=lambda name: -len(named[name])):
            owners |= dict.fromkeys(named[name], name)
        assigned = {
            name: tuple(column for column in named[name] if owners[column] == name)
            for name in named
        }
        return {name: owned for name, owned in assigned.items() if owned}

    def _add(self, assigned: Mapping[str, tuple[str, ...]]) -> list[TermBlock]:
        """Add a variable to the current model for each name, with a row for each level."""
        model = pm.modelcontext(None)
        blocks = []
        for name, columns in assigned.items():
            # PyMC and ArviZ would read a slash or a double colon as part of a path.
            variable_name = "beta_" + re.sub(r"/|::| ", "_", name)
            dims: tuple[str, ...] = ("tau",)
            if len(columns) > 1:
                dims = "tau", f"{variable_name}_dim"
                model.add_coord(dims[1], columns)
            variable = _add_distribution(self.distributions[name], variable_name, dims, name)
            blocks.append(TermBlock(columns, variable))
        return blocks


class FromFunction(FromPyMC):
    """A function of no arguments that makes PyMC variables, and returns the coefficients."""

    def __init__(self, function: Callable[[], Any]) -> None:
        try:
            inspect.signature(function).bind()
        except TypeError:
            raise TypeError(
                "A function that is a prior must need no arguments. It is called inside a model "
                'with the coords "tau" and "term", and returns the coefficients.'
            ) from None
        self.function = function

    def __repr__(self) -> str:
        name = getattr(getattr(self.function, "func", self.function), "__name__", "<lambda>")
        return "a function" if name == "<lambda>" else f"the function {name}"

    def _apply_afresh(self, equations: Equations) -> AppliedPrior:
        model = PriorModel.of(self._add, equations.tau, equations.basis.terms)
        _require_usable(model)
        return Flat()._apply(equations)._replace(description=repr(self), model=model)

    def _add(self) -> list[TermBlock]:
        """Call the function in the current model, and check the shape of what it returns."""
        model = pm.modelcontext(None)
        terms = tuple(model.coords["term"] or ())
        shape = len(model.coords["tau"] or ()), len(terms)
        tensor = self.function()
        if not all(isinstance(part, pt.TensorVariable) for part in [tensor, *model.free_RVs]):
            raise TypeError(
                "The prior's function must return the coefficients as one PyMC tensor, as in "
                f'`return pm.Normal("beta", 0, 1, dims=("tau", "term"))`, and not {tensor!r}. '
                "It cannot use pymc.dims."
            )
        actual = tuple(constant_value(tensor.shape).tolist())
        if actual == shape:
            if tensor.name == "beta":
                model.named_vars_to_dims["beta"] = "tau", "term"
            return [TermBlock(terms, tensor)]
        if (1, *actual) != shape:
            raise ValueError(
                f"The prior's function returned the shape {actual}, and must return (tau, term) = "
                f"{shape}. The terms are {listing(terms)}."
            )
        return [TermBlock(terms, tensor[None])]


class GroupSDs(Prior):
    """PyMC distributions for the SDs of random effects, by names such as "1|school".

    It leaves the coefficients flat. The extension for groups reads `distributions`.
    """

    def __init__(self, distributions: Mapping[str, Any]) -> None:
        for name, distribution in distributions.items():
            _require_distribution(name, distribution)
        self.distributions = dict(distributions)

    def __repr__(self) -> str:
        return _listed(self.distributions)

    def _apply(self, equations: Equations) -> AppliedPrior:
        return Flat()._apply(equations)._replace(description=repr(self))

    def add(self, name: str, variable_name: str) -> Any:
        """Add one SD to the current model, as a variable with no dims."""
        return _add_distribution(self.distributions[name], variable_name, (), name)

    def log_density(self, name: str) -> Callable[[Array], Array]:
        """The log density of one SD, as a function of many values."""
        with PYTENSOR_LOCK:
            if name not in self._functions:
                with pm.Model(model=None) as model:
                    variable = self.add(name, "sd")
                if model.free_RVs != [variable]:
                    raise ValueError(f"The prior of {name!r} must have fixed parameters.")
                sd = pt.scalar()
                self._functions[name] = BatchFunction([sd], [()], [pm.logp(variable, sd)])
        return lambda sds: self._functions[name](sds[:, None])[0][:, 0]

    @cached_property
    def _functions(self) -> dict[str, BatchFunction]:
        return {}


# Distributions.


def is_distribution(value: Any) -> bool:
    """Whether a value is the result of a PyMC distribution's `dist`, or a prior of pymc-extras."""
    operation = getattr(getattr(value, "owner", None), "op", None)
    is_random = isinstance(operation, RandomVariable | SymbolicRandomVariable)
    return is_random or hasattr(value, "create_variable")


def _require_distribution(name: str, value: Any) -> None:
    """Raise unless a value is a continuous distribution that belongs to no model."""
    if not is_distribution(value):
        raise TypeError(
            f"The prior of {name!r} must be a PyMC distribution, such as pm.Normal.dist(0, 1), or "
            f"a Prior of pymc-extras, and not {value!r}."
        )
    if not isinstance(value, pt.Variable):
        return
    if not value.dtype.startswith("float"):
        raise ValueError(f"The prior of {name!r} must be a continuous distribution.")
    if rvs_in_graph(pm.logp(value, value.type(), warn_rvs=False)):
        raise ValueError(
            f"The prior of {name!r} has a random parameter, which needs a name. Write the prior as "
            "a function, or nest the Prior objects of pymc-extras."
        )


def _add_distribution(
    distribution: Any, variable_name: str, dims: tuple[str, ...], name: str
) -> Any:
    """Add a distribution to the current model, repeated to fill the dims. `name` is the user's."""
    model = pm.modelcontext(None)
    shape = tuple(len(model.coords[dim] or ()) for dim in dims)
    if not isinstance(distribution, pt.Variable):
        return _add_factory(distribution, variable_name, dims, name)
    own_shape = tuple(constant_value(distribution.shape).tolist())
    joint_axes = distribution.owner.op.ndim_supp  # A multivariate distribution has one or more.
    repeated = shape[: len(shape) - joint_axes]
    pairs = zip(own_shape[::-1], shape[::-1], strict=False)
    if len(own_shape) > len(shape) or any(own not in (1, size) for own, size in pairs):
        axes = ", ".join(["levels", "columns"][: len(shape)])
        raise ValueError(
            f"The prior of {name!r} has the shape {own_shape}, which does not broadcast to "
            f"({axes}) = {shape}."
        )
    resized = change_dist_size(distribution, repeated)
    return model.register_rv(resized, variable_name, dims=dims or None)


def _add_factory(factory: Any, variable_name: str, dims: tuple[str, ...], name: str) -> Any:
    """Add a prior of pymc-extras. A nested prior is shared, unless it has the dim "tau"."""
    if not set(factory.dims or ()) <= set(dims[:1]):
        raise ValueError(
            f"The prior of {name!r} has the dims {factory.dims}. Leave them out, since it is "
            'repeated for each level and column. A nested prior may have dims="tau".'
        )
    resized = copy.deepcopy(factory)
    resized.dims = dims
    return resized.create_variable(variable_name)


def _as_penalty(prior: PriorModel, terms: Sequence[str]) -> Penalty | None:
    """The prior as a `Penalty`, if each of its distributions is a fixed normal, Laplace or flat."""
    operations = [block.tensor.owner.op for block in prior.blocks]
    if not prior.is_density or not all(
        isinstance(operation, NormalRV | LaplaceRV | FlatRV) for operation in operations
    ):
        return None
    shape = len(prior.model.coords["tau"] or ()), len(terms)
    centre = np.zeros(shape)
    scale = np.full(shape, np.inf)
    is_laplace = np.zeros(shape, bool)
    for (columns, variable), operation in zip(prior.blocks, operations, strict=True):
        if isinstance(operation, FlatRV):
            continue
        positions = [terms.index(column) for column in columns]
        place = slice(None), positions if variable.ndim == 2 else positions[0]
        centre[place], scale[place] = map(constant_value, operation.dist_params(variable.owner))
        is_laplace[place] = isinstance(operation, LaplaceRV)
    if not (np.isfinite(centre).all() and (scale > 0).all()):
        raise ValueError("Each distribution in prior needs a finite centre and a positive scale.")

    forms = np.diag(1 / scale.ravel())
    centre = (centre / scale).ravel()
    laplace = is_laplace.ravel()
    normal = np.isfinite(scale).ravel() & ~laplace
    caps = np.full(laplace.sum(), np.inf)
    return Penalty(forms[normal], centre[normal], forms[laplace], centre[laplace], caps)


def _listed(distributions: Mapping[str, Any]) -> str:
    """The text that a printed fit shows, such as `x ~ HalfNormal(0, 1)`."""
    return ", ".join(f"{name} ~ {_text(value)}" for name, value in sorted(distributions.items()))


def _text(distribution: Any) -> str:
    """A distribution's family and parameters."""
    if not isinstance(distribution, pt.Variable):
        return str(distribution)
    operation = distribution.owner.op
    described = str_for_dist(distribution).rpartition("~ ")[2]
    if not isinstance(operation, RandomVariable) or rvs_in_graph(distribution.owner.inputs):
        return described
    # PyMC would show three digits of a number, and nothing of an array.
    parameters = map(constant_value, operation.dist_params(distribution.owner))
    formatter: Any = {"all": "{:.7g}".format}
    texts = [
        np.array2string(values.squeeze(), 10**6, separator=", ", formatter=formatter)
        for values in parameters
    ]
    return f"{described.partition('(')[0]}({', '.join(texts)})".replace("\n", "")


# Names.


def _columns_named(name: str, columns: Sequence[str]) -> list[str]:
    """The columns that a name stands for: one column, or all those of a term or a category."""
    if name == EVERY_TERM:
        return list(columns)
    wanted = _factors(name)
    for spelled in (str, _without_labels, _as_category):
        if matches := [column for column in columns if _factors(spelled(column)) == wanted]:
            return matches
    return []


def _factors(name: str) -> list[str]:
    """The factors of a name, whatever their spacing and their order."""
    return sorted(unspaced(name).split(":"))


def _without_labels(column: str) -> str:
    """The name of a column's term: `region:age` for `region[T.north]:age`."""
    return re.sub(r"\[.*?\]+(?=:|$)", "", column)


def _as_category(column: str) -> str:
    """The name of a column's term, with `year` in place of `C(year)` or `C(year, levels)`."""
    return re.sub(r"\bC\(([^,()]+)(,.*?)?\)(?=:|$)", r"\1", _without_labels(column))


def _require_usable(prior: PriorModel) -> None:
    """Raise if a function made variables that cannot be sampled, or that have reserved names."""
    model = prior.model
    returned = prior.blocks[0].tensor
    if discrete := [variable.name for variable in model.discrete_value_vars]:
        raise ValueError(
            f"The prior has the discrete variables {listing(discrete)}, whose draws cannot be "
            "calibrated. Sum them out, as pm.NormalMixture does, or use a horseshoe."
        )
    behind = set(ancestors([returned], blockers=model.free_RVs))
    random = {variable for variable in behind if is_distribution(variable)}
    if not random or not random <= set(model.free_RVs):
        raise ValueError(
            "The prior's function must make its own named variables each time that it is called, "
            'as in pm.Normal("z"), and return coefficients that depend on them. It cannot use '
            ".dist(), or the variables of another model."
        )
    prior.require_unused(RESERVED_NAMES)
    if model.named_vars.get("beta") is not returned:
        prior.require_unused(["beta"])
