"""The functions that a formula knows by name: formulaic's, with two mended."""

import ast
import builtins
import inspect
from collections.abc import Collection, Mapping, Sequence, Sized
from typing import Any

import numpy as np
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS, stateful_transform

from pymc_quantile.engine.limits import MAX_DEGREE

BY_MOMENTS = {"center", "scale", "standardize"}  # They remember a column's mean and SD.
BY_QUANTILES = {"bs", "cc", "cr", "cs", "poly"}  # They remember more of its distribution.
LEARNING = BY_MOMENTS | BY_QUANTILES

ELEMENTWISE = {
    name for name, value in vars(np).items() if isinstance(value, np.ufunc) and not value.signature
}
# The attributes that do nothing but compute a row's value from that row.
MODULE_ATTRIBUTES = {
    "np": ELEMENTWISE | {"clip", "e", "inf", "pi", "round", "where"},
    "contr": {"SAS", "custom", "diff", "helmert", "poly", "sum", "treatment"},
}
COLUMN_ATTRIBUTES = {
    *("abs", "between", "clip", "round", "dt", "days", "total_seconds"),
    *("year", "quarter", "month", "day", "hour", "dayofyear", "dayofweek", "weekday"),
}
# A `log` or `poly` from one of these is in the caller's way by accident, not by design.
NAMESAKES = {"cmath", "formulaic", "math", "numpy", "patsy"}
# What to write for other tools' functions. Their first two arguments fill the braces.
FOREIGN = {
    **dict.fromkeys(["factor", "ordered", "strata", "i"], "C({0})"),
    **dict.fromkeys(["ns", "rcs"], "cr({0}, df=4)"),
    "Surv": '{0} as the response, with event="{1}"',
    "censored": "{0} as the response, with lower=, upper= or event=",
    "ifelse": "np.where({0}, ...)",
    "pmin": "np.minimum({0}, {1})",
    "pmax": "np.maximum({0}, {1})",
    "ln": "np.log({0})",
    "relevel": "C({0}, contr.treatment({1}))",
    "offset": "I(y - {0}) as the response",
    "cluster": 'cluster="{0}" beside the formula',
    "weighted": '{0} as the response, with weights="{1}"',
}


def _cubic_spline(name: str) -> Any:
    """Its columns sum to one, so beside an intercept the first must go, as a dummy's does."""

    @stateful_transform
    def spline(x: Any, *options: Any, _state: dict[str, Any], **keywords: Any) -> FactorValues:
        basis = TRANSFORMS[name](x, *options, _state=_state, **keywords)
        return FactorValues(basis, spans_intercept=_state["constraints"] is None, drop_field=1)

    return spline


FUNCTIONS: dict[str, Any] = {
    **{name: function for name, function in TRANSFORMS.items() if name != "Q"},
    **{name: _cubic_spline(name) for name in ("cc", "cr", "cs")},
    "exp10": lambda x: np.power(10.0, x),  # formulaic's is x**10.
    "abs": abs,
}


def overrides(name: str, value: Any, called: bool, functions: Collection[str]) -> bool:
    """Whether a formula that knows these `functions` means the caller's `value` by `name`."""
    if name not in functions:
        return True
    if not callable(value):
        return not called and name not in MODULE_ATTRIBUTES
    home = "numpy" if isinstance(value, np.ufunc) and name in ELEMENTWISE else None
    return (home or str(getattr(value, "__module__", "")).split(".")[0]) not in NAMESAKES


def advice(call: ast.Call) -> str | None:
    """What to write in place of a call of numpy's or another program's function, if it is one."""
    name = getattr(call.func, "id", "")
    if name in FUNCTIONS or hasattr(builtins, name):
        return None
    if name in MODULE_ATTRIBUTES["np"]:
        return f"There is no function {name!r}. Did you mean np.{name}?"
    return suggestion(call, FOREIGN)


def suggestion(call: ast.Call, spellings: Mapping[str, str]) -> str | None:
    """A message with our spelling of a call, if `spellings` has one for its function."""
    name = getattr(call.func, "id", "")
    if name not in spellings:
        return None
    return f"There is no function {name!r}. Did you mean {in_our_spelling(call, spellings[name])}?"


def in_our_spelling(call: ast.Call, spelling: str) -> str:
    """A spelling such as "np.minimum({0}, {1})", with the call's arguments in its braces."""
    return spelling.format(*map(ast.unparse, call.args), "...", "...")


def width_of(name: str, values: Sequence[Any], keywords: Mapping[str, Any]) -> int:
    """About how many columns this call would build. Raises if its degree is past the limit."""
    if name not in {*BY_QUANTILES, "hashed", "C"}:
        return 1
    given = inspect.signature(TRANSFORMS[name]).bind_partial(*values, **keywords).arguments
    sizes: list[Any] = [given[key] for key in ("df", "degree", "knots", "levels") if key in given]
    counts = [len(size) if isinstance(size, Sized) else size or 1 for size in sizes]
    if given.get("degree", 1) > MAX_DEGREE:
        raise ValueError(f"Its degree is past the limit of {MAX_DEGREE}.")
    return int(max(counts, default=1))
