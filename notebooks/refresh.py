"""Run notebooks, and store their outputs in place.

    python notebooks/refresh.py           # all of them
    python notebooks/refresh.py 02 07     # those whose names begin so

Warnings are kept, less the folder of the file that issued them. Figures are stored with a palette
of 256 colours, which makes them a third of the size.
"""

import base64
import io
import os
import re
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

FOLDER = Path(__file__).parent


def with_palette(png: str) -> str:
    """A base64 PNG again, with at most 256 colours."""
    image = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    smaller = io.BytesIO()
    image.quantize(method=Image.Quantize.MAXCOVERAGE).save(smaller, "PNG", optimize=True)
    return base64.b64encode(smaller.getvalue()).decode()


def without_folders(text: str) -> str:
    """Printed warnings, without the parts of their paths that differ between machines and runs."""
    text = re.sub(r"\S*ipykernel_\d+.\d+\.py", "<cell>", text)
    return re.sub(r"\S*site-packages.", "", text)


def refresh(path: Path) -> None:
    """Run one notebook. Its file is rewritten only if every cell succeeds."""
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute()
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if "text" in output:
                output.text = without_folders(output.text)
            elif "image/png" in output.data:
                output.data["image/png"] = with_palette(output.data["image/png"])
    nbformat.write(notebook, path)


if __name__ == "__main__":
    os.environ.pop("MPLBACKEND", None)  # Any other backend would keep figures out of the outputs.
    for path in sorted(FOLDER.glob("*.ipynb")):
        if path.name.startswith(tuple(sys.argv[1:]) or ""):
            start = time.monotonic()
            refresh(path)
            print(f"{path.name}: {time.monotonic() - start:.0f} s, {path.stat().st_size:,} bytes")
