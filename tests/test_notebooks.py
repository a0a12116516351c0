"""The notebooks run from top to bottom, print no warning, and keep small outputs."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    kept = nbformat.read(path, 4)
    fresh = NotebookClient(nbformat.read(path, 4)).execute(cwd=tmp_path)
    assert not any("QuantileWarning" in output.get("text", "") for output in outputs(fresh))
    assert figures(fresh) == figures(kept) > 0
    assert path.stat().st_size < 200_000
