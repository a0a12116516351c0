"""The functions that a formula knows by name, and advice for the names that it does not know.

The functions are those of the formulaic library, with two corrections: `exp10`, and the cubic
splines beside an intercept. This module also lists the attributes that are known to be safe, which
even a saved formula that is not trusted may use.
"""

import ast
import builtins
import inspect
from collections.abc import Collection, Mapping, Sequence, Sized
from typing import Any

import numpy as np
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS, stateful_transform

from pymc_quantile.engine.limits import MAX_DEGREE

# These transforms remember the mean and the standard deviation of the fitted column.
BY_MOMENTS = {"center", "scale", "standardize"}
# These transforms remember more of the column's distribution, such as quantiles for their knots.
BY_QUANTILES = {"bs", "cc", "cr", "cs", "poly"}
LEARNING = BY_MOMENTS | BY_QUANTILES

# These are the NumPy functions that work on each element separately.
ELEMENTWISE = {
    name for name, value in vars(np).items() if isinstance(value, np.ufunc) and not value.signature
}
# These attributes of modules and of columns are safe, and compute a row's value from that row
# alone.
MODULE_ATTRIBUTES = {
    "np": ELEMENTWISE | {"clip", "e", "inf", "pi", "round", "where"},
    "contr": {"SAS", "custom", "diff", "helmert", "poly", "sum", "treatment"},
}
COLUMN_ATTRIBUTES = {
    *("abs", "between", "clip", "round", "dt", "days", "total_seconds"),
    *("year", "quarter", "month", "day", "hour", "dayofyear", "dayofweek", "weekday"),
}
# If the caller has imported a `log` or a `poly` from one of these modules, that is taken as an
# accident, and the formula still uses its own function of that name.
IGNORED_MODULES = {"cmath", "formulaic", "math", "numpy", "patsy"}
# This gives our spelling of other programs' functions. A call's first two arguments fill the
# braces.
OUR_SPELLINGS = {
    **dict.fromkeys(["factor", "ordered", "strata", "i"], "C({0})"),
    **dict.fromkeys(["ns", "rcs"], "cr({0}, df=4)"),
    "Surv": '{0} as the response, with event="{1}"',
    "censored": "{0} as the response, with lower=, upper= or event=",
    "ifelse": "np.where({0}, ...)",
    "pmin": "np.minimum({0}, {1})",
    "pmax": "np.maximum({0}, {1})",
    "ln": "np.log({0})",
    "relevel": "C({0}, contr.treatment({1}))",
    "cluster": 'cluster="{0}" beside the formula',
    "weighted": '{0} as the response, with weights="{1}"',
}


def _cubic_spline(name: str) -> Any:
    """Wrap one of formulaic's cubic splines so that it can be used beside an intercept.

    Without constraints, the spline's columns sum to one. So the first must be dropped, as the first
    dummy of a categorical factor is.
    """

    @stateful_transform
    def spline(x: Any, *options: Any, _state: dict[str, Any], **keywords: Any) -> FactorValues:
        basis = TRANSFORMS[name](x, *options, _state=_state, **keywords)
        return FactorValues(basis, spans_intercept=_state["constraints"] is None, drop_field=1)

    return spline


FUNCTIONS: dict[str, Any] = {
    **{name: function for name, function in TRANSFORMS.items() if name != "Q"},
    **{name: _cubic_spline(name) for name in ("cc", "cr", "cs")},
    "exp10": lambda x: np.power(10.0, x),  # formulaic's own version computes x**10.
    "abs": abs,
    "offset": lambda x: x,  # It only marks a term, which the parser then sets apart.
}


def overrides(name: str, value: Any, called: bool, functions: Collection[str]) -> bool:
    """Whether a name in a formula refers to the caller's `value`, and not to a known function.

    `functions` has the names that the formula knows, and `called` says whether the formula calls
    this name.
    """
    if name not in functions:
        return True
    if not callable(value):
        # A constant named `scale` can be an argument, but cannot replace `scale(x)` or `np`.
        return not called and name not in MODULE_ATTRIBUTES
    if isinstance(value, np.ufunc) and name in ELEMENTWISE:
        module = "numpy"
    else:
        module = str(getattr(value, "__module__", "")).split(".")[0]
    return module not in IGNORED_MODULES


def advice(call: ast.Call) -> str | None:
    """A message that corrects a call of another program's function, or of NumPy's without `np.`.

    It is None for any other call.
    """
    name = getattr(call.func, "id", "")
    if name in FUNCTIONS or hasattr(builtins, name):
        return None
    if name in MODULE_ATTRIBUTES["np"]:
        return f"There is no function {name!r}. Did you mean np.{name}?"
    return suggestion(call, OUR_SPELLINGS)


def suggestion(call: ast.Call, spellings: Mapping[str, str]) -> str | None:
    """A message with our spelling of a call, if `spellings` has one for its function."""
    name = getattr(call.func, "id", "")
    if name not in spellings:
        return None
    return f"There is no function {name!r}. Did you mean {in_our_spelling(call, spellings[name])}?"


def in_our_spelling(call: ast.Call, spelling: str) -> str:
    """Fill the braces of a spelling such as "np.minimum({0}, {1})" with a call's arguments."""
    return spelling.format(*map(ast.unparse, call.args), "...", "...")


def width_of(name: str, values: Sequence[Any], keywords: Mapping[str, Any]) -> int:
    """Roughly how many columns a call of a transform would build, judged by its arguments.

    Raises if the call asks for a degree beyond the limit.
    """
    if name not in {*BY_QUANTILES, "hashed", "C"}:
        return 1
    arguments = inspect.signature(TRANSFORMS[name]).bind_partial(*values, **keywords).arguments
    size_options = "df", "degree", "knots", "levels"
    sizes: list[Any] = [arguments[key] for key in size_options if key in arguments]
    counts = [len(size) if isinstance(size, Sized) else size or 1 for size in sizes]
    if arguments.get("degree", 1) > MAX_DEGREE:
        raise ValueError(f"Its degree is past the limit of {MAX_DEGREE}.")
    return int(max(counts, default=1))
