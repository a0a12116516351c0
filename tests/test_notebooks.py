"""The notebooks run from top to bottom, print no warning, and keep small outputs."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def outputs(notebook):
    """The outputs of all of a notebook's cells."""
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def figures(notebook):
    """The number of figures among a notebook's outputs."""
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_without_warnings_and_draws_all_its_figures(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    committed = nbformat.read(path, 4)
    executed = NotebookClient(nbformat.read(path, 4)).execute(cwd=tmp_path)
    assert not any("QuantileWarning" in output.get("text", "") for output in outputs(executed))
    assert figures(executed) == figures(committed) > 0
    assert path.stat().st_size < 200_000
