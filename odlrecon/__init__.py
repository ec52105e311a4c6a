"""Iterative CT and SPECT reconstruction on ODL: operators, functionals and solvers that compose."""

from odlrecon import materials, metrics, phantoms, simulate
from odlrecon import notebook as _notebook
from odlrecon.analysis.design import a_reg, beta_for_fwhm, n_reg, r_reg, variance_reg
from odlrecon.analysis.noise import noise_maps
from odlrecon.analysis.predicted_noise import predict_noise
from odlrecon.analysis.resolution import local_impulse_response, voxel_variance
from odlrecon.analysis.sweeps import sweep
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
from odlrecon.methods.pwls import pwls
from odlrecon.methods.symmetry import symmetric_start
from odlrecon.methods.tv import tv
from odlrecon.notebook import live, show_geometry
from odlrecon.operators import formulas as _formulas
from odlrecon.operators import odl_repairs as _odl_repairs
from odlrecon.operators.art_sweep import ARTSweep
from odlrecon.operators.checks import check_adjoint, check_gradient
from odlrecon.operators.collimator import Collimator
from odlrecon.operators.compiled import set_threads
from odlrecon.operators.diffusion import CombinedDiffusion, GeometricDiffusion, PeronaMalik
from odlrecon.operators.em_step import EMStep
from odlrecon.operators.errors import InputError, ReconstructionWarning
from odlrecon.operators.expressions import transpose
from odlrecon.operators.extending import functional, linear_operator
from odlrecon.operators.filtered_back_projection import FilteredBackProjection
from odlrecon.operators.geometry import cone_beam, fan_beam, image_space, parallel_beam, sort_views
from odlrecon.operators.least_squares import LeastSquares, statistical_weights
from odlrecon.operators.poisson_likelihood import PoissonLikelihood
from odlrecon.operators.potential_sum import PotentialSum
from odlrecon.operators.potentials import QGGMRF, Huber, Hyperbola, Potential, Quadratic
from odlrecon.operators.projector import Projector
from odlrecon.operators.redundancy import parker_weights
from odlrecon.operators.roughness import Roughness
from odlrecon.operators.similarity_filter import SimilarityFilter
from odlrecon.operators.spect_projector import SPECTProjector
from odlrecon.operators.total_variation import TotalVariation
from odlrecon.operators.wavelet_sparsity import WaveletSparsity
from odlrecon.outline import support
from odlrecon.plots import show
from odlrecon.solvers.alternating import pocs
from odlrecon.solvers.expectation_maximization import mlem
from odlrecon.solvers.gradient_projection import gp_bb
from odlrecon.solvers.quasi_newton import lbfgs
from odlrecon.solvers.result import Interrupted, Result
from odlrecon.solvers.subsets import ordered_subsets

__version__ = "0.1.0"

_odl_repairs.install()
_formulas.install()
Result._picture = _notebook.result_png

__all__ = [
    "QGGMRF",
    "ARTSweep",
    "Collimator",
    "CombinedDiffusion",
    "EMStep",
    "FilteredBackProjection",
    "GeometricDiffusion",
    "Huber",
    "Hyperbola",
    "InputError",
    "Interrupted",
    "LeastSquares",
    "PeronaMalik",
    "PoissonLikelihood",
    "Potential",
    "PotentialSum",
    "Projector",
    "Quadratic",
    "ReconstructionWarning",
    "Result",
    "Roughness",
    "SPECTProjector",
    "Scan",
    "SimilarityFilter",
    "TotalVariation",
    "WaveletSparsity",
    "a_reg",
    "beta_for_fwhm",
    "check_adjoint",
    "check_gradient",
    "cone_beam",
    "correct_beam_hardening",
    "decompose",
    "em_tv",
    "fan_beam",
    "fbp",
    "from_hu",
    "functional",
    "gp_bb",
    "image_space",
    "lbfgs",
    "linear_operator",
    "live",
    "load",
    "load_image",
    "local_impulse_response",
    "materials",
    "metrics",
    "mlem",
    "n_reg",
    "noise_maps",
    "ordered_subsets",
    "parallel_beam",
    "parker_weights",
    "phantoms",
    "piccs",
    "pocs",
    "pocs_tv",
    "predict_noise",
    "pwls",
    "r_reg",
    "save",
    "set_threads",
    "show",
    "show_geometry",
    "simulate",
    "sort_views",
    "spir",
    "statistical_weights",
    "support",
    "sweep",
    "symmetric_start",
    "to_hu",
    "transpose",
    "tv",
    "variance_reg",
    "voxel_variance",
]
