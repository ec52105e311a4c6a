"""Runs the notebooks. ``python -m tests.course [NAME ...]`` stores fresh outputs in them."""

import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


def execute(path):
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(
            notebook, timeout=300, record_timing=False, resources={"metadata": {"path": folder}}
        ).execute()
    return notebook


def tidy(notebook):
    """Drop progress bars and this machine's details."""
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [
                o for o in cell.outputs if not (o.get("name") == "stderr" and "\r" in o.text)
            ]
    return notebook


if __name__ == "__main__":
    for path in NOTEBOOKS:
        if any(word in path.name for word in sys.argv[1:] or [""]):
            start = time.perf_counter()
            nbformat.write(tidy(execute(path)), path)
            print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
