"""The manual as a site. In the project's folder, run ``sphinx-build -W -c docs . build/site``.

The pages stay plain Markdown, whose links also work on a code host. What only Sphinx understands is
added here: the table of contents, and the reference, which is written from the docstrings.
"""

from __future__ import annotations

import inspect
import re
import shutil
from collections import defaultdict
from pathlib import Path

from sphinx.application import Sphinx

import odlrecon

_ROOT = Path(__file__).parents[1]
_REFERENCE = _ROOT / "docs" / "reference"
# The reference has a section for each package. The first prefix that fits a name's module counts.
_SECTIONS = {
    "operators.tomography": "Geometry and projectors",
    "operators.functionals": "Data terms and penalties",
    "operators.filters": "Filters and steps",
    "operators.steps": "Filters and steps",
    "operators.algebra": "Algebra and bridges",
    "solvers": "Solvers",
    "methods": "Methods",
    "analysis": "Weights, resolution and noise",
    "preprocessing": "Preprocessing",
    "files": "Files",
    "display": "Pictures",
    "datasets": "Public scans",
    "phantoms": "Phantoms",
    "simulate": "Simulation",
    "metrics": "Metrics",
    "materials": "Materials",
    "operators.support": "Errors and threads",
}

project = "odlrecon"
release = odlrecon.__version__
root_doc = "README"
include_patterns = [
    "README.md",
    "docs/*.md",
    "docs/reference/*",
    "notebooks/*.md",
    "notebooks/*.ipynb",
]
exclude_patterns = [".*", "build", "odlrecon", "operators", "solvers", "tests"]
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
]
html_theme = "furo"
html_title = project
html_show_copyright = False
html_copy_source = False
default_role = "py:obj"
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_member_order = "bysource"
autosummary_generate = False
napoleon_use_ivar = True
napoleon_use_rtype = False
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run the notebooks
toc_object_entries_show_parents = "hide"


def _public() -> dict[str, object]:
    """Every public function and class by its full name, and the classes that they return."""
    found = {f"odlrecon.{name}": getattr(odlrecon, name) for name in odlrecon.__all__}
    for module in [found.pop(name) for name in list(found) if inspect.ismodule(found[name])]:
        inner = {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
        found |= {name: value for name, value in inner.items() if value not in found.values()}
    for function in filter(inspect.isfunction, list(found.values())):
        kind = function.__globals__.get(function.__annotations__["return"])
        is_ours = inspect.isclass(kind) and kind.__module__.startswith("odlrecon")
        if is_ours and kind not in found.values():
            found[f"{kind.__module__}.{kind.__name__}"] = kind
    return found


def _write_reference(_: Sphinx) -> None:
    shutil.rmtree(_REFERENCE, ignore_errors=True)
    _REFERENCE.mkdir()
    for name, value in _public().items():
        module, _, last = name.rpartition(".")
        is_exported = module.count(".") < 2
        title = name.removeprefix("odlrecon.") if is_exported else last
        if inspect.isclass(value):
            inherited = "ArrayOperator, Operator, Functional, Exception, Warning, tuple, object"
            entry = f".. autoclass:: {last}\n   :members:\n   :inherited-members: {inherited}"
        else:
            entry = f".. autofunction:: {last}"
        page = f"{title}\n{'=' * len(title)}\n\n.. currentmodule:: {module}\n\n{entry}\n"
        (_REFERENCE / f"{name}.rst").write_text(page, encoding="utf-8")


def _signature(
    _: Sphinx, what: str, name: str, value: type, *__: object
) -> tuple[str, None] | None:
    """ODL's ``__new__`` takes any arguments, and would hide those of the class."""
    if what != "class" or not inspect.isfunction(value.__init__):
        return None
    if name.count(".") > 2 or "<factory>" in str(inspect.signature(value)):  # users do not build it
        return "", None
    _, *parameters = inspect.signature(value.__init__).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if not p.name.startswith("_")]
    return str(inspect.Signature(plain)), None


def _tables() -> str:
    names = defaultdict(list)
    for name, value in sorted(_public().items(), key=lambda item: item[0].lower()):
        place = value.__module__.removeprefix("odlrecon.")
        title = next(title for prefix, title in _SECTIONS.items() if place.startswith(prefix))
        names[title].append(name)
    return "".join(
        f"\n## {title}\n\n```{{eval-rst}}\n.. currentmodule:: odlrecon\n\n"
        + ".. autosummary::\n   :nosignatures:\n\n"
        + "".join(f"   ~{name.removeprefix('odlrecon.')}\n" for name in names[title])
        + "```\n"
        + _contents([f"reference/{name}" for name in names[title]])
        for title in dict.fromkeys(_SECTIONS.values())
    )


def _contents(pages: list[str]) -> str:
    return "\n```{toctree}\n:hidden:\n\n" + "\n".join(pages) + "\n```\n"


def _add_contents(_: Sphinx, page: str, source: list[str]) -> None:
    """A page's contents are the pages that its table links to."""
    if page in ("README", "notebooks/README"):
        links = re.findall(r"^\|[^[\n]*\[.*?\]\(([\w/-]+)\.(?:md|ipynb)\)", source[0], re.MULTILINE)
        source[0] += _contents(list(dict.fromkeys(links)))
    elif page == "docs/api":
        source[0] += _tables()


def _add_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.name == "html":
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _write_reference)
    app.connect("autodoc-process-signature", _signature)
    app.connect("source-read", _add_contents)
    app.connect("build-finished", _add_front_page)
