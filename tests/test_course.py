import re

import nbformat
import pytest

import odlrecon as orc
from tests.course import NOTEBOOKS, execute

notebooks = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def test_the_course_is_whole_and_small():
    assert len(NOTEBOOKS) == 10
    assert sum(path.stat().st_size for path in NOTEBOOKS) < 5e6


@notebooks
def test_a_notebook_shows_pictures_and_uses_only_the_public_api(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    code, outputs = (
        "\n".join(cell.source for cell in cells),
        [o for cell in cells for o in cell.outputs],
    )
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output.get("name") == "stderr" for output in outputs)
    assert set(re.findall(r"\borc\.(\w+)", code)) <= set(orc.__all__)
    assert not re.search(r"(from|import) odlrecon\.", code)


@pytest.mark.slow
@notebooks
def test_a_notebook_runs_without_warnings(path):
    outputs = [output for cell in execute(path).cells for output in cell.get("outputs", [])]
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]
