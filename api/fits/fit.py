"""`Fit`: a posterior, and the answers that users want from it."""

from __future__ import annotations

from functools import cached_property
from os import PathLike
from typing import Any

from pymc_quantile.engine.arrays import flag, whole_number
from pymc_quantile.engine.caller import caller_namespace
from pymc_quantile.engine.stack import InferenceData, container, groups_of
from pymc_quantile.fits.figures import Figures
from pymc_quantile.models.contract.record import POTENTIAL
from pymc_quantile.results.pointwise import with_log_likelihood
from pymc_quantile.storage import netcdf
from pymc_quantile.storage.pickling import Portable


class Fit(Figures, Portable):
    """The result of `template.fit()` or `load`. Its intervals allow for any adjustment.

    Examples
    --------
    >>> data = pmq.datasets.engel()
    >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
    >>> print(fit)
    """

    @cached_property
    def idata(self) -> InferenceData:
        """The draws, for ArviZ.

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
        record = self._rows.required("A pointwise log likelihood")
        kept = None if draws is None else whole_number(draws, "draws")
        return with_log_likelihood(groups_of(self.idata), record, self._distribution, kept)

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
