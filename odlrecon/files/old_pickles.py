"""Keep the pickles of format version 1 loading.

A pickle names each class and function by its module. A `Scan` holds a geometry, and a `Sweep` can
hold anything public as a setting or a result: a potential, a solver, a decomposition. So the old
name of each module that defined a public name still leads to that name.
"""

from __future__ import annotations

import sys

# The top-level package exports all that a pickle can need from these.
_PUBLIC = [
    "analysis.design",
    "analysis.noise",
    "analysis.predicted_noise",
    "beam_hardening",
    "notebook",
    "outline",
    "plots",
    "methods.analytic",
    "methods.prior_guided",
    "methods.symmetry",
    "operators.art_sweep",
    "operators.checks",
    "operators.collimator",
    "operators.compiled",
    "operators.diffusion",
    "operators.em_step",
    "operators.errors",
    "operators.expressions",
    "operators.extending",
    "operators.filtered_back_projection",
    "operators.least_squares",
    "operators.poisson_likelihood",
    "operators.potential_sum",
    "operators.potentials",
    "operators.projector",
    "operators.redundancy",
    "operators.roughness",
    "operators.similarity_filter",
    "operators.spect_projector",
    "operators.total_variation",
    "operators.wavelet_sparsity",
    "solvers.alternating",
    "solvers.expectation_maximization",
    "solvers.gradient_projection",
    "solvers.quasi_newton",
    "solvers.subsets",
]

# These also defined a class that a pickle holds, and that the package does not export.
_MOVED = {
    "operators.geometry": "odlrecon.operators.tomography.geometry",
    "decomposition": "odlrecon.methods.decompose",
}


def install() -> None:
    """Register the old names. The package calls this after it has imported its modules."""
    for old, new in (dict.fromkeys(_PUBLIC, "odlrecon") | _MOVED).items():
        sys.modules[f"odlrecon.{old}"] = sys.modules[new]
