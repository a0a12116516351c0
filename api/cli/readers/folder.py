"""Opening a folder of Parquet files as a Dask frame."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_quantile.cli.readers.columns import tidy_labels
from pymc_quantile.cli.readers.dates import parse_dates
from pymc_quantile.cli.readers.request import ColumnRequest
from pymc_quantile.extensions.series.times import has_dates_by_type

CONNECTION_TIMEOUT_SECONDS = 10


@contextmanager
def open_folder(path: Path, request: ColumnRequest, scheduler: str | None) -> Iterator[Any]:
    """Yield a folder as a Dask frame, while connected to the cluster at `scheduler`, if any."""
    if not find_spec("dask") or (scheduler and not find_spec("distributed")):
        raise ImportError('A folder is read with Dask. Install the extra: pip install ".[dask]".')
    data = _read_folder(path, request)
    if scheduler is None:
        yield data
        return
    from distributed import Client

    with Client(scheduler, timeout=CONNECTION_TIMEOUT_SECONDS):
        yield data


def _read_folder(path: Path, request: ColumnRequest) -> Any:
    import dask
    import dask.dataframe as dd

    # By default, Dask would make text of dates, and Arrow would make floats of ids beside a null.
    with dask.config.set({"dataframe.convert-string": False}):
        data = dd.read_parquet(
            path.resolve(), index=False, arrow_to_pandas={"integer_object_nulls": True}
        )
    header = request.respell(list(data.columns))
    request = request.for_header(header)
    new_names = dict(zip(data.columns, header, strict=True))

    # If a column is absent, all are kept, so that the error about it can list what there is.
    if request.names <= set(header):
        # A new fit checks for autocorrelation along any dates, even if its formula lacks them.
        new_names = {
            stored: name
            for stored, name in new_names.items()
            if name in request.names
            or (request.formula and has_dates_by_type(data._meta[[stored]]))
        }

    # Dask reads a column in the names of subfolders, such as year=2020, as a category.
    path_columns = {folder.name.split("=")[0] for folder in path.rglob("*=*") if folder.is_dir()}
    path_values = {
        stored: _parse_path_labels(data[stored].cat.categories, name, request)
        for stored, name in new_names.items()
        if stored in path_columns and isinstance(data[stored].dtype, pd.CategoricalDtype)
    }
    data = data[list(new_names)]
    meta = _tidy_partition(data._meta, path_values, new_names)
    return data.map_partitions(
        _tidy_partition, path_values, new_names, meta=meta, enforce_metadata=False
    )


def _parse_path_labels(labels: pd.Index, name: str, request: ColumnRequest) -> pd.Series:
    """Map the labels in subfolders' names to numbers or dates if all are such, and else to text."""
    texts = pd.Series(labels.astype(str), index=labels, dtype=object, name=name)
    if name in request.always_text:
        return texts
    numbers = pd.to_numeric(texts, errors="coerce")
    if numbers.notna().all():
        return numbers
    dates = None if name in request.never_dates else parse_dates(texts, order=None)
    return texts if dates is None else dates


def _tidy_partition(
    partition: pd.DataFrame, path_values: Mapping[str, pd.Series], new_names: Mapping[str, str]
) -> pd.DataFrame:
    """Rename a partition's columns, tidy its labels, and parse the columns that its path gave."""
    columns = {}
    for stored, name in new_names.items():
        if stored in path_values:
            columns[name] = path_values[stored].reindex(partition[stored].astype(object)).array
        else:
            columns[name] = tidy_labels(partition[stored]).array
    return pd.DataFrame(columns, partition.index)
