"""Keep the pickles of format version 1 loading.

A pickle names each class and function by its module. A `Scan` holds a geometry, and a `Sweep` can
hold a potential, a solver or a filter among its settings. So the old names of the modules still
lead to them. An operator in an old pickle loads, but there is no promise that it runs.
"""

from __future__ import annotations

import sys

# The top-level package exports all that a pickle can need from these.
_PUBLIC = [
    "analysis.design",
    "analysis.noise",
    "analysis.predicted_noise",
    "beam_hardening",
    "methods.analytic",
    "methods.kappa_designs",
    "methods.prior_guided",
    "methods.symmetry",
    "notebook",
    "operators.checks",
    "outline",
    "plots",
    "solvers.alternating",
    "solvers.expectation_maximization",
    "solvers.gradient_projection",
    "solvers.quasi_newton",
    "solvers.subsets",
]
_RENAMED = {
    "preprocessing.noise_level": "odlrecon",
    "solvers.bounds": "odlrecon.operators.support.bounds",
    "decomposition": "odlrecon.methods.decompose",
    "operators.projection": "odlrecon.operators.tomography.kernels",
    "operators.subsets": "odlrecon.operators.tomography.view_subsets",
}


def install() -> None:
    """Register the old names. The package calls this after it has imported its modules."""
    moved = {}
    for name in [name for name in sys.modules if name.startswith("odlrecon.operators.")]:
        # These kept their file's name, and only moved into a folder.
        *folders, file = name.split(".")[2:]
        if folders:
            old_folder = "operators.projection" if "kernels" in folders else "operators"
            moved[f"{old_folder}.{file}"] = name
    for old, new in (moved | dict.fromkeys(_PUBLIC, "odlrecon") | _RENAMED).items():
        sys.modules.setdefault(f"odlrecon.{old}", sys.modules[new])
