"""Runs the notebooks. ``python -m tests.course [NAME ...]`` stores fresh outputs in them."""

import os
import re
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
WIDGET = "application/vnd.jupyter.widget-view+json"


def solutions(notebook):
    """The code in the folded parts of the text."""
    text = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    folded = re.findall("<details>(.*?)</details>", text, re.DOTALL)
    return [code for part in folded for code in re.findall("```python\n(.*?)```", part, re.DOTALL)]


def execute(path, *, with_solutions=False, **variables):
    notebook = nbformat.read(path, 4)
    if with_solutions:
        notebook.cells += map(nbformat.v4.new_code_cell, solutions(notebook))
    environment = {**os.environ, **variables}
    environment.pop("MPLBACKEND", None)  # the kernel then draws into the notebook
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(
            notebook,
            timeout=300,
            record_timing=False,
            store_widget_state=False,
            resources={"metadata": {"path": folder}},
        ).execute(env=environment)
    return notebook


def tidy(notebook):
    """Drop progress bars, sliders that would have no kernel, and this machine's details."""
    notebook.metadata.language_info = {"name": "python", "pygments_lexer": "python3"}
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [
                output
                for output in cell.outputs
                if not (output.get("name") == "stderr" and "\r" in output.text)
                and WIDGET not in output.get("data", {})
            ]
    return notebook


if __name__ == "__main__":
    for path in NOTEBOOKS:
        if any(word in path.name for word in sys.argv[1:] or [""]):
            start = time.perf_counter()
            nbformat.write(tidy(execute(path)), path)
            print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)
