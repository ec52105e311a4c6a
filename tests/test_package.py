"""The layout, the wheel, and the examples in the documentation."""

import ast
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import odlrecon as orc
from tests.helpers import HAS_TORCH

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "notebooks/README.md", *sorted((ROOT / "docs").glob("*.md"))]


def sources(folder):
    return [p for p in (ROOT / folder).rglob("*.py") if p.resolve().is_relative_to(ROOT / folder)]


def layers():
    """The modules in each row of the layout's table, from the top."""
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*?) \|", page.split("## ")[1], re.MULTILINE)
    return [module_name(Path(place)) for row in rows for place in re.findall("`(.*?)`", row)]


def module_name(path):
    parts = [part for part in path.with_suffix("").parts if part != "__init__"]
    return ".".join(parts if parts[0] == "odlrecon" else ["odlrecon", *parts])


def layer_of(module):
    """The package itself exports the library, so it comes just before its two users."""
    names = layers()
    if module == "odlrecon":
        return names.index("odlrecon.studies") - 0.5
    (index,) = (i for i, name in enumerate(names) if f"{module}.".startswith(f"{name}."))
    return index


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            for alias in node.names:
                name = f"{node.module}.{alias.name}"
                yield name if name in MODULES else node.module


SOURCES = [path for folder in ("odlrecon", "operators", "solvers") for path in sources(folder)]
MODULES = {module_name(path.relative_to(ROOT)): path for path in SOURCES}


@pytest.mark.parametrize("module", sorted(set(MODULES) - {"odlrecon.operators"}))
def test_a_folder_imports_only_from_those_above_it(module):
    for name in imports(MODULES[module]):
        if name.split(".")[0] == "odlrecon":
            assert layer_of(name) <= layer_of(module), f"{module} imports {name}"


@pytest.mark.parametrize(
    ("folder", "allowed"),
    [
        ("operators", "odlrecon odl numpy scipy numba llvmlite finufft pywt cloudpickle torch"),
        ("solvers", "odlrecon odl numpy scipy tqdm threadpoolctl"),
    ],
)
def test_the_core_needs_few_libraries(folder, allowed):
    libraries = {name.split(".")[0] for path in sources(folder) for name in imports(path)}
    assert libraries <= {*allowed.split(), *sys.stdlib_module_names}


def test_solvers_know_of_views_but_not_of_scanners():
    names = {name for path in sources("solvers") for name in imports(path) if "tomo" in name}
    assert names == {"odlrecon.operators.tomography.view_subsets"}


def test_folders_are_small_and_say_what_they_hold():
    for folder in {path.parent for path in SOURCES}:
        assert len(list(folder.glob("[!_]*.py"))) <= 15, folder
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text(encoding="utf-8")))


def test_heavy_libraries_wait_for_their_first_use():
    script = "import sys, odlrecon; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True
    ).stdout.split()
    assert "odlrecon" in loaded
    assert not {"matplotlib", "h5py", "tifffile", "pydicom", "nibabel", "xraydb", "pooch"} & set(
        loaded
    )


def test_the_wheel_holds_every_module(tmp_path):
    ignore = shutil.ignore_patterns(".*", "__pycache__", "build", "*.egg-info", "results")
    source = shutil.copytree(ROOT, tmp_path / "source", symlinks=True, ignore=ignore)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True)
    names = zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist()
    expected = {
        "odlrecon/" + path.relative_to(ROOT).as_posix().removeprefix("odlrecon/")
        for path in SOURCES
    }
    assert {name for name in names if name.endswith(".py")} == expected


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_the_manuals_code_runs_and_its_links_hold(page, scratch):
    """Blocks marked ``python`` run in order. Those marked ``py`` need a file of the reader's."""
    text, names = page.read_text(encoding="utf-8"), {}
    if not HAS_TORCH:
        text = re.sub(r"```python\nimport torch.*", "", text, flags=re.DOTALL)
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
    plt.close("all")
    for target in re.findall(r"\]\((?!http)([\w./-]+)", text):
        assert (page.parent / target).exists(), target


def test_pytorch_is_asked_for_only_by_what_needs_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(ModuleNotFoundError, match=r'pip install -e ".\[torch\]"'):
        orc.torch_functional(orc.image_space((2,)), sum)


def test_folders_share_few_private_names():
    defined, used = {}, set()
    for path in SOURCES:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            name = getattr(node, "attr", None) or getattr(node, "id", getattr(node, "name", None))
            if not re.fullmatch(r"_[a-z]\w*", name or ""):
                continue
            is_own = getattr(getattr(node, "value", None), "id", "self") in ("self", "cls")
            is_own &= not isinstance(getattr(node, "value", None), ast.Attribute | ast.Call)
            if isinstance(node, ast.alias) or not is_own:
                used.add((name, path.parent))
            elif not isinstance(getattr(node, "ctx", None), ast.Load):
                defined.setdefault(name, set()).add(path.parent)
    shared = {name for name, folder in used if name in defined and folder not in defined[name]}
    assert 0 < len(shared) <= 20, shared
