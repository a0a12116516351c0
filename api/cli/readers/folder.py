"""A folder of Parquet files as a Dask frame."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_quantile.cli.readers.calendar import as_dates
from pymc_quantile.cli.readers.cells import tidy_labels
from pymc_quantile.cli.readers.request import Request
from pymc_quantile.extensions.series.times import has_dates_by_type

CONNECTION_SECONDS = 10
WHOLE = {"integer_object_nulls": True}  # Or else long ids beside a null would be floats.


@contextmanager
def folder_table(path: Path, request: Request, scheduler: str | None) -> Iterator[Any]:
    if not find_spec("dask") or (scheduler and not find_spec("distributed")):
        raise ImportError('A folder is read with Dask. Install the extra: pip install ".[dask]".')
    data = _read(path, request)
    if scheduler is None:
        yield data
        return
    from distributed import Client

    with Client(scheduler, timeout=CONNECTION_SECONDS):
        yield data


def _read(path: Path, request: Request) -> Any:
    import dask
    import dask.dataframe as dd

    with dask.config.set({"dataframe.convert-string": False}):  # It would make text of dates.
        data = dd.read_parquet(path.resolve(), index=False, arrow_to_pandas=WHOLE)
    in_paths = {folder.name.split("=")[0] for folder in path.rglob("*=*") if folder.is_dir()}
    names = dict(zip(data.columns, request.respelled(list(data.columns)), strict=True))
    request = request.given(list(names.values()))
    # A fit looks for autocorrelation in the order of any dates, though its formula lacks them.
    dated = {
        stored for stored in names if request.formula and has_dates_by_type(data._meta[[stored]])
    }
    kept = {
        stored: name for stored, name in names.items() if name in request.names or stored in dated
    }
    if request.names - set(names.values()):  # Any error about those will list what there is.
        kept = names

    # Dask takes a column in the folders' names, such as year=2020, for a category.
    meanings = {
        stored: _meaning(data[stored].cat.categories, name, request)
        for stored, name in kept.items()
        if stored in in_paths and isinstance(data[stored].dtype, pd.CategoricalDtype)
    }
    data = data[list(kept)]
    meta = _tidied(data._meta, meanings, kept)
    return data.map_partitions(_tidied, meanings, kept, meta=meta, enforce_metadata=False)


def _meaning(labels: pd.Index, name: str, request: Request) -> pd.Series:
    """The number or the date that each label stands for, if they all do."""
    texts = pd.Series(labels.astype(str), labels, object, name)
    numbers = pd.to_numeric(texts, errors="coerce")
    if name in request.text:
        return texts
    if numbers.notna().all():
        return numbers
    moments = None if name in request.undated else as_dates(texts, None)
    return texts if moments is None else moments


def _tidied(
    part: pd.DataFrame, meanings: Mapping[str, pd.Series], names: Mapping[str, str]
) -> pd.DataFrame:
    columns = {
        name: meanings[stored].reindex(part[stored].astype(object)).array
        if stored in meanings
        else tidy_labels(part[stored]).array
        for stored, name in names.items()
    }
    return pd.DataFrame(columns, part.index)
