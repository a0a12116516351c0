"""The files that the commands write. Each appears whole, or not at all."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd

from pymc_quantile.engine.tables.table import is_dask
from pymc_quantile.estimates import Estimates
from pymc_quantile.reporting.report import Report
from pymc_quantile.reporting.tables import table
from pymc_quantile.storage.atomic import replacing, writable

TABLES: tuple[str, ...] = ".csv", ".json"
PICTURES: tuple[str, ...] = ".png", ".pdf", ".svg"
PAPERS = {".txt": "text", ".md": "markdown", ".tex": "latex", ".html": "html"}
SUFFIXES = dict.fromkeys(["--summary", "--effects", "--spreads", "--margins"], TABLES)
SUFFIXES |= dict.fromkeys(["--output", "--bootstrap-output"], TABLES)
SUFFIXES |= dict.fromkeys(["--plot", "--smooths", "--return-levels"], PICTURES)
SUFFIXES["--table"] = tuple(PAPERS)
FORMULA_SIGNS = "=", "+", "-", "@", "\t", "\r"  # A spreadsheet would run text that begins so.


def require_writable(paths: Mapping[str, str | None], inputs: Sequence[str]) -> None:
    """Raise before any work is done, if a result could not be kept or would replace an input."""
    taken = [Path(path).resolve() for path in inputs]
    for flag, path in paths.items():
        if path is None:
            continue
        if flag in SUFFIXES and Path(path).suffix.lower() not in SUFFIXES[flag]:
            raise ValueError(f"{flag} must end in {' or '.join(SUFFIXES[flag])}, unlike {path}.")
        if (target := writable(path)) in taken:
            raise ValueError(f"{flag} would overwrite {path}, which this command also uses.")
        taken.append(target)


def write_summary(summary: pd.DataFrame, report: Report, prob: float, path: str) -> None:
    """JSON also says how the fit came about, and holds its warnings."""
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        if _is_csv(path):
            _write_csv([summary], file)
            return
        about = {
            "model": report.title,
            "formula": report.model.formula,
            "prob": prob,
            "sampler": report.sampler,
            "warnings": [str(warning) for warning in report.warnings],
            "grades": [warning.grade for warning in report.warnings],
            "codes": [warning.code for warning in report.warnings],
        }
        if report.question:
            about["estimates"] = str(report.question)
        if smooths := report.model.details.get("Smooths"):
            about["smooths"] = smooths.splitlines()
        json.dump(about | {"coefficients": _records(summary)}, file, indent=2, ensure_ascii=False)


def write_paper(fit: Estimates, path: str, **style: Any) -> None:
    text = table(fit, PAPERS[Path(path).suffix.lower()], **style)
    with replacing(path) as draft:
        draft.write_text(text + "\n", encoding="utf-8")


def write_plot(plot: Callable[..., Any], prob: float, path: str) -> None:
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure = plot(prob=prob)
    with replacing(path) as draft:
        figure.savefig(draft, format=Path(path).suffix[1:].lower(), dpi=200)
    plt.close(figure)


def write_table(found: Any, path: str | None) -> None:
    parts = _partitions(found) if is_dask(found) else [found]
    if path is None:
        _write_csv(parts, sys.stdout)
        return
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        (_write_csv if _is_csv(path) else _write_json)(parts, file)


def _partitions(found: Any) -> Iterator[pd.DataFrame]:
    """One at a time, with their rows numbered straight through."""
    count = 0
    for delayed in found.to_delayed():
        if len(part := delayed.compute()):
            tau = part.index.unique("tau")
            rows = count + np.arange(len(part) // len(tau))
            yield part.set_axis(pd.MultiIndex.from_product([rows, tau], names=["row", "tau"]))
            count += len(rows)


def _is_csv(path: str) -> bool:
    return path.lower().endswith(".csv")


def _write_csv(parts: Iterable[pd.DataFrame], file: TextIO) -> None:
    for number, part in enumerate(parts):
        frame = part.reset_index()
        for name in frame.select_dtypes(exclude="number"):
            frame[name] = frame[name].map(
                lambda v: f"'{v}" if str(v).startswith(FORMULA_SIGNS) else v
            )
        frame.to_csv(file, header=not number, index=False, lineterminator="\n")


def _write_json(parts: Iterable[pd.DataFrame], file: TextIO) -> None:
    records = (record for part in parts for record in _records(part))
    file.write("[")
    for number, record in enumerate(records):
        file.write("," * bool(number) + "\n" + json.dumps(record, default=str))
    file.write("\n]\n")


def _records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """JSON has neither NaN nor infinity, so those become null."""
    finite = frame.notna() & ~frame.isin([-np.inf, np.inf])
    return frame.astype(object).where(finite, None).reset_index().to_dict("records")
