"""Iterative CT reconstruction on ODL: operators, functionals and solvers that compose."""

from odlrecon import materials, metrics, phantoms, simulate
from odlrecon.beam_hardening import correct_beam_hardening
from odlrecon.decomposition import decompose
from odlrecon.files.images import load_image
from odlrecon.files.loading import load
from odlrecon.files.saving import save
from odlrecon.files.scan import Scan
from odlrecon.materials import from_hu, to_hu
from odlrecon.methods.analytic import fbp
from odlrecon.methods.pocs_tv import pocs_tv
from odlrecon.methods.prior_guided import piccs, spir
from odlrecon.methods.symmetry import symmetric_start
from odlrecon.methods.tv import tv
from odlrecon.operators.art_sweep import ARTSweep
from odlrecon.operators.checks import check_adjoint, check_gradient
from odlrecon.operators.errors import InputError, ReconstructionWarning
from odlrecon.operators.expressions import transpose
from odlrecon.operators.filtered_back_projection import FilteredBackProjection
from odlrecon.operators.geometry import fan_beam, image_space, parallel_beam, sort_views
from odlrecon.operators.least_squares import LeastSquares
from odlrecon.operators.projector import Projector
from odlrecon.operators.similarity_filter import SimilarityFilter
from odlrecon.operators.total_variation import TotalVariation
from odlrecon.outline import support
from odlrecon.plots import show
from odlrecon.solvers.alternating import pocs
from odlrecon.solvers.gradient_projection import gp_bb
from odlrecon.solvers.quasi_newton import lbfgs
from odlrecon.solvers.result import Interrupted, Result

__version__ = "0.1.0"

__all__ = [
    "ARTSweep",
    "FilteredBackProjection",
    "InputError",
    "Interrupted",
    "LeastSquares",
    "Projector",
    "ReconstructionWarning",
    "Result",
    "Scan",
    "SimilarityFilter",
    "TotalVariation",
    "check_adjoint",
    "check_gradient",
    "correct_beam_hardening",
    "decompose",
    "fan_beam",
    "fbp",
    "from_hu",
    "gp_bb",
    "image_space",
    "lbfgs",
    "load",
    "load_image",
    "materials",
    "metrics",
    "parallel_beam",
    "phantoms",
    "piccs",
    "pocs",
    "pocs_tv",
    "save",
    "show",
    "simulate",
    "sort_views",
    "spir",
    "support",
    "symmetric_start",
    "to_hu",
    "transpose",
    "tv",
]
