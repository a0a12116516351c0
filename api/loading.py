"""`load`, which opens a saved fit of any kind."""

from collections.abc import Callable
from os import PathLike
from typing import Any

from pymc_quantile.engine.arrays import flag
from pymc_quantile.engine.caller import caller_namespace
from pymc_quantile.extensions.custom import saving
from pymc_quantile.extensions.custom.fit import CustomFit
from pymc_quantile.fit import Fit
from pymc_quantile.storage import netcdf


def load(
    path: str | PathLike[str], *, trust: bool = False, build: Callable[[Any], Any] | None = None
) -> Fit:
    """Open a fit that `Fit.save` wrote, on this or any earlier release.

    Parameters
    ----------
    path : str or path
    trust : bool
        A formula is code, and predicting at new rows runs it. By default it may use arithmetic,
        NumPy's elementwise functions and formulaic's transforms, and anything else raises. With
        `trust` it may run anything, and finds your own functions where `load` is called. A fit by
        `Custom` then also runs the `build` that was saved with it.
    build : function, optional
        For a fit by `Custom`, the function that made its model. Another one raises. Without it or
        `trust`, no code is run, and the fit has its summary and draws but cannot predict.

    Examples
    --------
    >>> pmq.ALD("foodexp ~ income", pmq.datasets.engel()).fit().save("engel.nc")
    >>> pmq.load("engel.nc").predict({"income": [500, 1000]})
    """
    namespace = caller_namespace() if flag(trust, "trust") else None
    saved = netcdf.read(path, namespace)
    if saved.custom:
        return CustomFit(saving.restored(saved, build, trust))
    if build is not None:
        raise ValueError(f"build= is for a fit by Custom, and this is by {saved.report.title}.")
    return Fit(*saved[:-1])
