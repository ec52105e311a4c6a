"""The layout, the wheel, and the examples in the documentation."""

import ast
import doctest
import importlib
import pkgutil
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import odl
import pytest

import odlrecon as orc

ROOT = Path(__file__).parents[1]
MODULES = [module.name for module in pkgutil.walk_packages(orc.__path__, "odlrecon.")]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def sources(folder):
    return [p for p in (ROOT / folder).rglob("*.py") if p.resolve().is_relative_to(ROOT / folder)]


@pytest.mark.parametrize(
    ("folder", "allowed"),
    [
        ("operators", "odlrecon.operators odl numpy scipy numba llvmlite pywt cloudpickle"),
        ("solvers", "odlrecon.operators odlrecon.solvers odl numpy scipy tqdm threadpoolctl"),
    ],
)
def test_imports_point_one_way(folder, allowed):
    prefixes = tuple(f"{name}." for name in [*allowed.split(), *sys.stdlib_module_names])
    for path in sources(folder):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                name = getattr(node, "module", None) or node.names[0].name
                assert f"{name}.".startswith(prefixes), f"{path} imports {name}"
                assert folder == "operators" or not re.search(
                    "geometry|project(or|ion)$|tomo", name.replace("gradient_projection", "")
                )


def test_heavy_libraries_wait_for_their_first_use():
    script = "import sys, odlrecon; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True
    ).stdout.split()
    assert "odlrecon" in loaded
    assert not {"matplotlib", "h5py", "tifffile", "pydicom", "nibabel", "xraydb"} & set(loaded)


def test_the_wheel_holds_every_module(tmp_path):
    ignore = shutil.ignore_patterns(".*", "__pycache__", "build", "*.egg-info", "results")
    source = shutil.copytree(ROOT, tmp_path / "source", symlinks=True, ignore=ignore)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True)
    names = zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist()
    expected = {
        "odlrecon/" + path.relative_to(ROOT).as_posix().removeprefix("odlrecon/")
        for folder in ("odlrecon", "operators", "solvers")
        for path in sources(folder)
    }
    assert {name for name in names if name.endswith(".py")} == expected


@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples(name, scratch):
    known = {"orc": orc, "np": np, "odl": odl}
    assert doctest.testmod(importlib.import_module(name), globs=known).failed == 0
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_code_runs_and_its_links_hold(page, scratch):
    """Blocks marked ``python`` run in order. Those marked ``py`` need a file of the reader's."""
    text, names = page.read_text(encoding="utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
    plt.close("all")
    for target in re.findall(r"\]\((?!http)([\w./-]+)", text):
        assert (page.parent / target).exists(), target


def test_the_public_names_are_those_of_the_api_page():
    rows = re.findall(
        r"^\| (`.*?) \|", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.MULTILINE
    )
    assert {name for row in rows for name in re.findall(r"(?:^|, )`(\w+)", row)} == set(orc.__all__)
