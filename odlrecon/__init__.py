"""Iterative CT and SPECT reconstruction on ODL: operators, functionals and solvers that compose."""

from __future__ import annotations

from odlrecon import datasets, materials, metrics, phantoms, simulate
from odlrecon.analysis.beta_for_fwhm import beta_for_fwhm
from odlrecon.analysis.choose_weight import choose_weight
from odlrecon.analysis.noise_maps import noise_maps
from odlrecon.analysis.predict_noise import predict_noise
from odlrecon.analysis.refine_kappa import refine_kappa
from odlrecon.analysis.resolution import local_impulse_response, voxel_variance
from odlrecon.analysis.sampling.posterior import posterior
from odlrecon.analysis.sweeps import sweep
from odlrecon.display import result_card as _result_card
from odlrecon.display.browse import browse
from odlrecon.display.explore import explore
from odlrecon.display.live import live
from odlrecon.display.show import show
from odlrecon.display.show_geometry import show_geometry
from odlrecon.files import old_pickles as _old_pickles
from odlrecon.files.images import load_image
from odlrecon.files.loading import load
from odlrecon.files.saving import save
from odlrecon.files.scan import Scan
from odlrecon.materials import attenuation_from_ct, from_hu, to_hu
from odlrecon.methods.decompose import decompose
from odlrecon.methods.designs.directional import directional_roughness
from odlrecon.methods.designs.noise import n_reg, variance_reg
from odlrecon.methods.designs.resolution import a_reg, r_reg
from odlrecon.methods.em_tv import em_tv
from odlrecon.methods.fbp import fbp
from odlrecon.methods.piccs import piccs
from odlrecon.methods.plug_and_play import plug_and_play
from odlrecon.methods.pocs_tv import pocs_tv
from odlrecon.methods.pwls import pwls
from odlrecon.methods.reconstruct import prepare, reconstruct
from odlrecon.methods.spir import spir
from odlrecon.methods.symmetric_start import symmetric_start
from odlrecon.methods.tv import tv
from odlrecon.operators.algebra import odl_changes as _odl_changes
from odlrecon.operators.algebra.checks.adjoint_check import check_adjoint
from odlrecon.operators.algebra.checks.gradient_check import check_gradient
from odlrecon.operators.algebra.expressions import transpose
from odlrecon.operators.algebra.extending import functional, linear_operator, pointwise
from odlrecon.operators.algebra.matrices import as_operator, as_scipy
from odlrecon.operators.algebra.pytorch.autograd import torch_functional, torch_operator
from odlrecon.operators.algebra.pytorch.torch_module import torch_module
from odlrecon.operators.algebra.unknowns import unknowns
from odlrecon.operators.filters.differences import Differences
from odlrecon.operators.filters.diffusion import CombinedDiffusion, GeometricDiffusion, PeronaMalik
from odlrecon.operators.filters.similarity_filter import SimilarityFilter
from odlrecon.operators.functionals.at_most import at_most
from odlrecon.operators.functionals.fits.data_term import DataTerm
from odlrecon.operators.functionals.fits.least_squares import LeastSquares, statistical_weights
from odlrecon.operators.functionals.fits.poisson_likelihood import PoissonLikelihood
from odlrecon.operators.functionals.fits.transmission_likelihood import TransmissionLikelihood
from odlrecon.operators.functionals.non_local_tv import NonLocalTV
from odlrecon.operators.functionals.potential_sum import PotentialSum
from odlrecon.operators.functionals.potentials import (
    QGGMRF,
    Huber,
    Hyperbola,
    Log,
    Lp,
    Potential,
    Quadratic,
)
from odlrecon.operators.functionals.relative_difference import RelativeDifference
from odlrecon.operators.functionals.roughness import Roughness
from odlrecon.operators.functionals.sparse_norms import GroupL1Norm, L1Norm
from odlrecon.operators.functionals.tgv import TGV
from odlrecon.operators.functionals.total_variation import TotalVariation
from odlrecon.operators.functionals.wavelet_sparsity import WaveletSparsity
from odlrecon.operators.steps.art_sweep import ARTSweep
from odlrecon.operators.steps.em_step import EMStep
from odlrecon.operators.support.compiled import set_threads
from odlrecon.operators.support.errors import InputError, ReconstructionWarning
from odlrecon.operators.tomography.collimator import Collimator
from odlrecon.operators.tomography.enclosing import enclosing
from odlrecon.operators.tomography.extent.noise_level import noise_level
from odlrecon.operators.tomography.filtered_back_projection import FilteredBackProjection
from odlrecon.operators.tomography.geometry import (
    cone_beam,
    fan_beam,
    image_space,
    parallel_beam,
    sort_views,
)
from odlrecon.operators.tomography.projector import Projector
from odlrecon.operators.tomography.redundancy import parker_weights
from odlrecon.operators.tomography.resampling import resample
from odlrecon.operators.tomography.spect_projector import SPECTProjector
from odlrecon.preprocessing.beam_hardening import correct_beam_hardening
from odlrecon.preprocessing.support import support
from odlrecon.solvers.admm import admm
from odlrecon.solvers.cgls import cgls
from odlrecon.solvers.fista import fista
from odlrecon.solvers.gp_bb import gp_bb
from odlrecon.solvers.lbfgs import lbfgs
from odlrecon.solvers.mlem import mlem
from odlrecon.solvers.ordered_subsets import ordered_subsets
from odlrecon.solvers.pdhg import pdhg
from odlrecon.solvers.pocs import pocs
from odlrecon.solvers.result import Interrupted, Result
from odlrecon.solvers.sirt import sirt

__version__ = "0.1.0"

_odl_changes.install()
_old_pickles.install()
Result._picture = _result_card.result_png

__all__ = [
    "QGGMRF",
    "TGV",
    "ARTSweep",
    "Collimator",
    "CombinedDiffusion",
    "DataTerm",
    "Differences",
    "EMStep",
    "FilteredBackProjection",
    "GeometricDiffusion",
    "GroupL1Norm",
    "Huber",
    "Hyperbola",
    "InputError",
    "Interrupted",
    "L1Norm",
    "LeastSquares",
    "Log",
    "Lp",
    "NonLocalTV",
    "PeronaMalik",
    "PoissonLikelihood",
    "Potential",
    "PotentialSum",
    "Projector",
    "Quadratic",
    "ReconstructionWarning",
    "RelativeDifference",
    "Result",
    "Roughness",
    "SPECTProjector",
    "Scan",
    "SimilarityFilter",
    "TotalVariation",
    "TransmissionLikelihood",
    "WaveletSparsity",
    "a_reg",
    "admm",
    "as_operator",
    "as_scipy",
    "at_most",
    "attenuation_from_ct",
    "beta_for_fwhm",
    "browse",
    "cgls",
    "check_adjoint",
    "check_gradient",
    "choose_weight",
    "cone_beam",
    "correct_beam_hardening",
    "datasets",
    "decompose",
    "directional_roughness",
    "em_tv",
    "enclosing",
    "explore",
    "fan_beam",
    "fbp",
    "fista",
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
    "noise_level",
    "noise_maps",
    "ordered_subsets",
    "parallel_beam",
    "parker_weights",
    "pdhg",
    "phantoms",
    "piccs",
    "plug_and_play",
    "pocs",
    "pocs_tv",
    "pointwise",
    "posterior",
    "predict_noise",
    "prepare",
    "pwls",
    "r_reg",
    "reconstruct",
    "refine_kappa",
    "resample",
    "save",
    "set_threads",
    "show",
    "show_geometry",
    "simulate",
    "sirt",
    "sort_views",
    "spir",
    "statistical_weights",
    "support",
    "sweep",
    "symmetric_start",
    "to_hu",
    "torch_functional",
    "torch_module",
    "torch_operator",
    "transpose",
    "tv",
    "unknowns",
    "variance_reg",
    "voxel_variance",
]
