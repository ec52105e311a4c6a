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
from odlrecon.methods.em_tv import em_tv
from odlrecon.methods.pocs_tv import pocs_tv
from odlrecon.methods.prior_guided import piccs, spir
from odlrecon.methods.symmetry import symmetric_start
from odlrecon.methods.tv import tv
from odlrecon.operators.art_sweep import ARTSweep
from odlrecon.operators.checks import check_adjoint, check_gradient
from odlrecon.operators.collimator import Collimator
from odlrecon.operators.diffusion import CombinedDiffusion, GeometricDiffusion, PeronaMalik
from odlrecon.operators.em_step import EMStep
from odlrecon.operators.errors import InputError, ReconstructionWarning
from odlrecon.operators.expressions import transpose
from odlrecon.operators.filtered_back_projection import FilteredBackProjection
from odlrecon.operators.geometry import fan_beam, image_space, parallel_beam, sort_views
from odlrecon.operators.least_squares import LeastSquares
from odlrecon.operators.poisson_likelihood import PoissonLikelihood
from odlrecon.operators.projector import Projector
from odlrecon.operators.similarity_filter import SimilarityFilter
from odlrecon.operators.spect_projector import SPECTProjector
from odlrecon.operators.total_variation import TotalVariation
from odlrecon.outline import support
from odlrecon.plots import show
from odlrecon.solvers.alternating import pocs
from odlrecon.solvers.expectation_maximization import mlem
from odlrecon.solvers.gradient_projection import gp_bb
from odlrecon.solvers.quasi_newton import lbfgs
from odlrecon.solvers.result import Interrupted, Result

__version__ = "0.1.0"

__all__ = [
    "ARTSweep",
    "Collimator",
    "CombinedDiffusion",
    "EMStep",
    "FilteredBackProjection",
    "GeometricDiffusion",
    "InputError",
    "Interrupted",
    "LeastSquares",
    "PeronaMalik",
    "PoissonLikelihood",
    "Projector",
    "ReconstructionWarning",
    "Result",
    "SPECTProjector",
    "Scan",
    "SimilarityFilter",
    "TotalVariation",
    "check_adjoint",
    "check_gradient",
    "correct_beam_hardening",
    "decompose",
    "em_tv",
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
    "mlem",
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
