import re

import nbformat
import pytest

import odlrecon as orc
from tests.course import NOTEBOOKS, execute, solutions
from tests.helpers import HAS_TORCH, serving

notebooks = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
WITH_DATA = [path for path in NOTEBOOKS if 'datasets.load(\\"' in path.read_text("utf-8")]


def test_the_index_lists_the_course_which_is_small():
    index = (NOTEBOOKS[0].parent / "README.md").read_text("utf-8")
    assert re.findall(r"\(([\w-]+\.ipynb)\)", index) == [path.name for path in NOTEBOOKS]
    assert sum(path.stat().st_size for path in NOTEBOOKS) < 6e6


@notebooks
def test_a_notebook_shows_pictures_and_uses_only_the_public_api(path):
    notebook = nbformat.read(path, 4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    code = "\n".join([*(cell.source for cell in cells), *solutions(notebook)])
    outputs = [output for cell in cells for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(o.get("name") == "stderr" or o.output_type == "error" for o in outputs)
    assert set(re.findall(r"\borc\.(\w+)", code)) <= set(orc.__all__)
    assert not re.search(r"(from|import) odlrecon\.", code)


@notebooks
def test_a_notebook_has_its_aims_a_prediction_and_checked_solutions(path):
    notebook = nbformat.read(path, 4)
    text = "\n".join(cell.source for cell in notebook.cells)
    assert "You will learn" in text and "**Predict.**" in text
    exercises = re.findall(r"^\*\*\d\.\*\*", text.partition("## Exercises")[2], re.MULTILINE)
    assert sum("assert " in code for code in solutions(notebook)) == len(exercises) >= 3


def printed_offline(path, tmp_path, **options):
    """What the notebook prints, on a machine whose downloads find nothing."""
    if "import torch" in path.read_text("utf-8") and not HAS_TORCH:
        pytest.skip("This notebook needs PyTorch")
    with serving(tmp_path) as address:
        notebook = execute(path, ODLRECON_MIRROR=address, XDG_CACHE_HOME=str(tmp_path), **options)
    return "".join(o.get("text", "") for cell in notebook.cells for o in cell.get("outputs", []))


@pytest.mark.slow
@notebooks
def test_a_notebook_and_its_solutions_run_without_warnings(path, tmp_path):
    assert "Warning" not in printed_offline(path, tmp_path, with_solutions=True)


@pytest.mark.slow
@pytest.mark.parametrize("path", WITH_DATA, ids=lambda path: path.stem)
def test_a_phantom_stands_in_for_data_that_cannot_be_had(path, tmp_path):
    text = printed_offline(path, tmp_path, with_solutions=True, ODLRECON_DATA="")
    assert "stands in" in text and "Warning" not in text
