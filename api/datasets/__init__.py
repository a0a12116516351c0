"""Data that ships with the library."""

from importlib.resources import files as _files

import pandas as pd

__all__ = ["engel"]


def engel() -> pd.DataFrame:
    """Yearly `income` and food expenditure (`foodexp`) of 235 Belgian households, in francs.

    Ernst Engel published the figures in 1857, and they are in the public domain. This copy is the
    one that Koenker and Bassett (1982) analysed, from the R package quantreg.

    Examples
    --------
    >>> pmq.datasets.engel().shape
    (235, 2)
    """
    with (_files(__name__) / "engel.csv").open() as file:
        return pd.read_csv(file)
