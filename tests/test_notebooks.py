"""The notebooks run from top to bottom, hide no warning, and keep small outputs."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)

# The codes of the warnings that each notebook's text discusses. It may issue no others.
DISCUSSED = {
    "01-asymmetric-laplace": ["not-identified"],
    "02-score-likelihood": ["not-converged"],
    "03-shrinkage": ["small-effect"],
}
# Run before a notebook, this makes each of the library's warnings print its code.
SHOW_CODES = """
import warnings
warnings.formatwarning = lambda warning, *_: f"code={getattr(warning, 'code', '')}\\n"
"""


def outputs(notebook):
    """The outputs of all of a notebook's cells."""
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def printed(notebook):
    """All that a notebook wrote to its standard output and error."""
    return "".join(output.get("text", "") for output in outputs(notebook))


def figures(notebook):
    """The number of figures among a notebook's outputs."""
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.slow
@each_notebook
def test_a_notebook_draws_its_figures_and_warns_only_as_its_text_says(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    committed = nbformat.read(path, 4)
    notebook = nbformat.read(path, 4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SHOW_CODES))
    executed = NotebookClient(notebook).execute(cwd=tmp_path)
    assert re.findall(r"code=(\S+)", printed(executed)) == DISCUSSED.get(path.stem, [])
    assert not re.search("divergences after|per chain is smaller", printed(executed))
    assert figures(executed) == figures(committed) > 0


@each_notebook
def test_a_stored_notebook_is_small_and_shows_its_warnings(path):
    notebook = nbformat.read(path, 4)
    code_cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code_cells] == list(range(1, len(code_cells) + 1))
    assert printed(notebook).count("Warning: ") == len(DISCUSSED.get(path.stem, []))
    assert path.stat().st_size < 200_000
    hides_output = r"import (warnings|logging)|%%capture|redirect_stderr|quiet="
    assert not any(re.search(hides_output, cell.source) for cell in code_cells)
