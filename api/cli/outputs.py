"""Writing the commands' results to files. Each file appears whole, or not at all."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd

from pymc_quantile.engine.tables.table import is_dask
from pymc_quantile.estimates import Estimates
from pymc_quantile.reporting.report import Report
from pymc_quantile.reporting.tables import table
from pymc_quantile.storage.atomic import replacing, writable

TABLE_SUFFIXES = (".csv", ".json")
PLOT_SUFFIXES = (".png", ".pdf", ".svg")
PAPER_FORMATS = {".txt": "text", ".md": "markdown", ".tex": "latex", ".html": "html"}
SUFFIXES_BY_FLAG: dict[str, tuple[str, ...]] = {
    "--summary": TABLE_SUFFIXES,
    "--effects": TABLE_SUFFIXES,
    "--spreads": TABLE_SUFFIXES,
    "--margins": TABLE_SUFFIXES,
    "--output": TABLE_SUFFIXES,
    "--bootstrap-output": TABLE_SUFFIXES,
    "--plot": PLOT_SUFFIXES,
    "--smooths": PLOT_SUFFIXES,
    "--return-levels": PLOT_SUFFIXES,
    "--table": tuple(PAPER_FORMATS),
}
# A spreadsheet runs a cell that begins with one of these as a formula.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def require_writable(outputs: Mapping[str, str | None], inputs: Iterable[str | None]) -> None:
    """Raise if an output file could not be written, or would replace another file of the command.

    `outputs` has the path that was given to each flag, or None. Commands call this first, so that
    no long fit is lost to a mistyped path.
    """
    paths_in_use = [Path(path).resolve() for path in inputs if path]
    for flag, path in outputs.items():
        if path is None:
            continue
        suffixes = SUFFIXES_BY_FLAG.get(flag)
        if suffixes and Path(path).suffix.lower() not in suffixes:
            raise ValueError(f"{flag} must end in {' or '.join(suffixes)}, unlike {path}.")
        target = writable(path)
        if target in paths_in_use:
            raise ValueError(f"{flag} would overwrite {path}, which this command also uses.")
        paths_in_use.append(target)


def write_summary(summary: pd.DataFrame, report: Report, prob: float, path: str) -> None:
    """Write the table of estimates as CSV, or as JSON with the fit's description and warnings."""
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        if _is_csv(path):
            _write_csv([summary], file)
            return
        document: dict[str, Any] = {
            "model": report.title,
            "formula": report.model.formula,
            "prob": prob,
            "sampler": report.sampler,
            "warnings": [str(warning) for warning in report.warnings],
            "grades": [warning.grade for warning in report.warnings],
            "codes": [warning.code for warning in report.warnings],
        }
        if report.question:
            document["estimates"] = str(report.question)
        if smooths := report.model.details.get("Smooths"):
            document["smooths"] = smooths.splitlines()
        document["coefficients"] = _json_records(summary)
        json.dump(document, file, indent=2, ensure_ascii=False)


def write_paper(fit: Estimates, path: str, **style: Any) -> None:
    """Write a table for a paper, in the format that the path's suffix names."""
    text = table(fit, PAPER_FORMATS[Path(path).suffix.lower()], **style)
    with replacing(path) as draft:
        draft.write_text(text + "\n", encoding="utf-8")


def write_plot(plot: Callable[..., Any], prob: float, path: str) -> None:
    """Save the figure that `plot(prob=prob)` draws. This needs no display."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure = plot(prob=prob)
    with replacing(path) as draft:
        figure.savefig(draft, format=Path(path).suffix[1:].lower(), dpi=200)
    plt.close(figure)


def write_table(result: Any, path: str | None) -> None:
    """Write a pandas or Dask frame as CSV or JSON. Without a path, print it as CSV."""
    parts = _computed_partitions(result) if is_dask(result) else [result]
    if path is None:
        _write_csv(parts, sys.stdout)
        return
    write = _write_csv if _is_csv(path) else _write_json
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        write(parts, file)


def _computed_partitions(predictions: Any) -> Iterator[pd.DataFrame]:
    """Compute Dask predictions one partition at a time, and number their rows straight through."""
    first_row = 0
    for delayed in predictions.to_delayed():
        partition = delayed.compute()
        if not len(partition):
            continue
        tau = partition.index.unique("tau")
        rows = first_row + np.arange(len(partition) // len(tau))
        yield partition.set_axis(pd.MultiIndex.from_product([rows, tau], names=["row", "tau"]))
        first_row += len(rows)


def _is_csv(path: str) -> bool:
    return path.lower().endswith(".csv")


def _write_csv(parts: Iterable[pd.DataFrame], file: TextIO) -> None:
    for number, part in enumerate(parts):
        frame = part.reset_index()
        for name in frame.select_dtypes(exclude="number"):
            frame[name] = frame[name].map(_escape_formula)
        frame.to_csv(file, header=number == 0, index=False, lineterminator="\n")


def _escape_formula(label: Any) -> Any:
    """Put an apostrophe before a label that a spreadsheet would otherwise run as a formula."""
    return f"'{label}" if str(label).startswith(FORMULA_STARTS) else label


def _write_json(parts: Iterable[pd.DataFrame], file: TextIO) -> None:
    """Write one JSON array record by record, since all the parts may not fit in memory."""
    file.write("[")
    separator = "\n"
    for part in parts:
        for record in _json_records(part):
            file.write(separator + json.dumps(record, default=str))
            separator = ",\n"
    file.write("\n]\n")


def _json_records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """The rows of a frame as dicts. NaN and infinity become None, since JSON has neither."""
    is_finite = frame.notna() & ~frame.isin([-np.inf, np.inf])
    return frame.astype(object).where(is_finite, None).reset_index().to_dict("records")
