"""`Fit`: a posterior, and the answers that users want from it."""

from __future__ import annotations

from os import PathLike
from typing import Any

from pymc_quantile.arviz.exports import Exports
from pymc_quantile.engine.arrays import flag
from pymc_quantile.engine.caller import caller_namespace
from pymc_quantile.engine.stack import groups_of
from pymc_quantile.storage import netcdf
from pymc_quantile.storage.pickling import Portable


class Fit(Exports, Portable):
    """The result of `template.fit()` or `load`. Its intervals allow for any adjustment.

    Examples
    --------
    >>> data = pmq.datasets.engel()
    >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
    >>> print(fit)
    """

    def save(self, path: str | PathLike[str]) -> None:
        """Write one NetCDF file, which `pmq.load` and ArviZ open. It holds the fitted rows too.

        A file that is already there is replaced only once the new one is complete.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
        >>> fit.save("engel.nc")
        """
        parts = self._layout, self._design, self._rows, self._report, self._distribution
        netcdf.write(path, netcdf.Saved(groups_of(self.idata), *parts, self._effects))

    def _state(self) -> dict[str, Any]:
        """A user may have added to `idata`."""
        return super()._state() | (
            {"_groups": groups_of(self.idata)} if "idata" in vars(self) else {}
        )


def load(path: str | PathLike[str], *, trust: bool = False) -> Fit:
    """Open a fit that `Fit.save` wrote, on this or any earlier release.

    Parameters
    ----------
    path : str or path
    trust : bool
        A formula is code, and predicting at new rows runs it. By default it may use arithmetic,
        NumPy's elementwise functions and formulaic's transforms, and anything else raises. With
        `trust` it may run anything, and finds your own functions where `load` is called.

    Examples
    --------
    >>> pmq.ALD("foodexp ~ income", pmq.datasets.engel()).fit().save("engel.nc")
    >>> pmq.load("engel.nc").predict({"income": [500, 1000]})
    """
    return Fit(*netcdf.read(path, caller_namespace() if flag(trust, "trust") else None))
