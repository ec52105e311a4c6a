"""Every operator and functional, as a function of the dtype. A new one belongs here."""

import numpy as np
import odl
import scipy.sparse
from odl.applications import tomo

import odlrecon as orc
from tests.helpers import HAS_TORCH, KINDS, beam, random, small_projector, turn


class LogCosh(orc.Potential):
    def value(self, t):
        return 0.04 * (np.logaddexp(5 * t, -5 * t) - np.log(2))

    def derivative(self, t):
        return 0.2 * np.tanh(5 * t)


class RobustFit(orc.DataTerm):
    def value(self, p, y):
        return np.hypot(p - y, 2)

    def derivative(self, p, y):
        return (p - y) / np.hypot(p - y, 2)


def plane(dtype):
    return orc.image_space((9, 7), (0.5, 0.8), dtype=dtype)


def volume(dtype):
    return orc.image_space((6, 5, 4), (0.5, 0.8, 1.1), dtype=dtype)


def nodes_on_boundary(dtype):
    return odl.uniform_discr([-3, -2], [2, 4], (8, 9), nodes_on_bdry=True, dtype=dtype)


def odl_fan(dtype):
    views = odl.uniform_partition(0, 2 * np.pi, 9, nodes_on_bdry=True)
    geometry = tomo.FanBeamGeometry(
        views, odl.uniform_partition(-9, 8, 15), 20, 10, translation=(1, 0)
    )
    return orc.Projector(nodes_on_boundary(dtype), geometry)


def stack(dtype, slices, rows, **options):
    space = orc.image_space((8, 7, slices), (1, 1.2, 0.5), dtype=dtype)
    return orc.Projector(
        space, orc.parallel_beam(turn(5, 180), (11, rows), (1, 0.5 * slices / rows)), **options
    )


def cone(dtype, **options):
    geometry = orc.cone_beam(
        turn(7, 250, -90),
        (25, 9),
        (1.5, 2),
        source_origin=40,
        source_detector=70,
        det_offset=(1, -2),
        **options,
    )
    return orc.Projector(orc.image_space((19, 17, 11), (1, 1.2, 0.9), dtype=dtype), geometry)


def camera(dtype, shape):
    space = orc.image_space(shape, (3, 2.5, 4)[: len(shape)], dtype=dtype)
    geometry = orc.parallel_beam(turn(9, start=5), (12, 7)[: len(shape) - 1], 2.8, det_offset=1)
    collimator = orc.Collimator(1, 0.1, 15 + np.arange(9))
    return orc.SPECTProjector(
        space, geometry, attenuation=0.02 * random(space), collimator=collimator
    )


def likelihood(dtype):
    A = camera(dtype, (7, 8))
    return orc.PoissonLikelihood(A, np.random.default_rng(0).poisson(3, A.range.shape), 0.5)


def least_squares(dtype):
    A = small_projector(dtype=dtype)
    return orc.LeastSquares(A, 20 * random(A.range), random(A.range, 1))


def transmission(dtype, background=0):
    A = small_projector(dtype=dtype)
    counts = np.random.default_rng(0).poisson(9, A.range.shape)
    return orc.TransmissionLikelihood(0.05 * A, counts, 30 * random(A.range), background=background)


def image_and_vector(dtype):
    """An operator on two unknowns of different kinds."""
    A = small_projector(views=3, dtype=dtype)
    image, vector = orc.unknowns(A.domain, odl.rn(4, dtype=dtype))
    matrix = np.random.default_rng(0).random((A.range.size, 4))
    return A @ image + orc.as_operator(matrix, vector.range, A.range) @ vector


def complex_matrix(dtype):
    matrix = np.random.default_rng(0).random((5, 63, 2)) @ [1, 1j]
    return orc.as_operator(matrix, plane(dtype).complex_space)


def soft_threshold(x, step):
    return np.sign(x) * np.maximum(np.abs(x) - step, 0)


LINEAR = {
    **{kind: lambda d, kind=kind: small_projector(kind, dtype=d) for kind in KINDS},
    "one view": lambda d: small_projector(views=1, dtype=d),
    "every 20th view": lambda d: small_projector(views=100, dtype=d).subset(slice(3, None, 20)),
    "unweighted": lambda d: orc.Projector(
        orc.image_space((9, 8), dtype=d), beam("flat", turn(7), 12)
    ),
    "ODL's classes": odl_fan,
    "thin stack": lambda d: stack(d, 3, 2),
    "Fourier": lambda d: orc.Projector(
        plane(d), orc.parallel_beam([0.1, 0.9, 2.0, 4.4], 9, 1.3, det_offset=0.7), model="fourier"
    ),
    "Fourier stack": lambda d: stack(d, 5, 3, model="fourier"),
    "thick stack": lambda d: stack(d, 17, 17),
    "resampled stack": lambda d: stack(d, 17, 9),
    "back-projection": lambda d: odl_fan(d).adjoint,
    "transpose": lambda d: orc.transpose(odl_fan(d)),
    **{
        f"FBP {kind}": lambda d, kind=kind: orc.FilteredBackProjection(
            small_projector(kind, dtype=d)
        )
        for kind in KINDS
    },
    "FBP on a fine grid": lambda d: orc.FilteredBackProjection(
        orc.Projector(plane(d), beam("flat", turn(9, 250), 8, 1.5)), filter="hann", pad=True
    ),
    "cone": cone,
    "helical cylinder": lambda d: cone(d, curved=True, pitch=9),
    "one cone view": lambda d: cone(d).subset([3]),
    "FDK": lambda d: orc.FilteredBackProjection(cone(d, curved=True)),
    "a user's operator": lambda d: orc.linear_operator(
        nodes_on_boundary(d),
        odl.rn(9, dtype=d),
        lambda x: x.sum(axis=0),
        lambda y: np.tile(y, (8, 1)),
    ),
    "SPECT": lambda d: camera(d, (7, 8, 5)),
    "SPECT 2-D": lambda d: camera(d, (7, 8)),
    "SPECT subset": lambda d: camera(d, (7, 8, 5)).subset([4]),
    "similarity": lambda d: orc.SimilarityFilter(
        random(plane(d)), space=plane(d), h=0.1, window=7, min_similar=20
    ),
    "similarity 3-D": lambda d: orc.SimilarityFilter(random(volume(d)), space=volume(d)),
    "FBP stack": lambda d: orc.FilteredBackProjection(stack(d, 3, 2)),
    "differences": lambda d: orc.Differences(nodes_on_boundary(d)),
    "differences along two axes": lambda d: orc.Differences(volume(d), axes=(2, 0)),
    "differences of channels": lambda d: orc.Differences(plane(d) ** 3),
    "complex differences": lambda d: orc.Differences(plane(d).complex_space),
    "a dense matrix": lambda d: orc.as_operator(np.arange(189.0).reshape(3, 63), plane(d)),
    "a sparse matrix": lambda d: orc.as_operator(
        scipy.sparse.random_array((120, 63), density=0.1, rng=0), plane(d), volume(d)
    ),
    "a complex matrix": complex_matrix,
    "an unknown": lambda d: orc.unknowns(plane(d), volume(d))[1],
    "two unknowns": image_and_vector,
    "arrays on both sides": lambda d: random(odl_fan(d).range) * odl_fan(d) * np.arange(9),
    ".T of an expression": lambda d: (2 * odl_fan(d)).T,
}

NONLINEAR = {
    "pointwise": lambda d: orc.pointwise(plane(d), np.sin, np.cos),
    "EM": lambda d: orc.EMStep(camera(d, (7, 8, 5)), np.ones((9, 12, 7)), n_subsets=2),
    "Perona-Malik": lambda d: orc.PeronaMalik(plane(d)),
    "geometric diffusion": lambda d: orc.GeometricDiffusion(volume(d)),
    "combined diffusion": lambda d: orc.CombinedDiffusion(volume(d), axes=(0, 1, 2)),
    "ART": lambda d: orc.ARTSweep(small_projector(dtype=d), np.full((24, 26), 9)),
    "SART": lambda d: orc.ARTSweep(stack(d, 3, 2), np.full((5, 11, 2), 9)),
    "TV gradient": lambda d: orc.TotalVariation(plane(d)).gradient,
    "TV proximal": lambda d: orc.TotalVariation(plane(d)).proximal(0.05),
}

FUNCTIONALS = {
    "wavelets": lambda d: orc.WaveletSparsity(plane(d)),
    "wavelets 3-D": lambda d: orc.WaveletSparsity(volume(d), "haar", levels=2, eps=1e-3),
    "potential sum": lambda d: orc.PotentialSum(nodes_on_boundary(d), LogCosh()),
    "a user's functional": lambda d: orc.functional(
        plane(d), lambda x: np.sum(x**4), lambda x: 4 * x**3
    ),
    "quadratic roughness": lambda d: orc.Roughness(plane(d), kappa=random(plane(d))),
    "Huber roughness": lambda d: orc.Roughness(
        volume(d), orc.Huber(0.3), directions={(0, 0, 1): 3}
    ),
    "hyperbola roughness": lambda d: orc.Roughness(nodes_on_boundary(d), orc.Hyperbola(0.1)),
    "q-GGMRF roughness": lambda d: orc.Roughness(plane(d), orc.QGGMRF(2, 1.2, 0.2)),
    "a user's roughness": lambda d: orc.Roughness(volume(d), LogCosh(), kappa=random(volume(d))),
    "directional roughness": lambda d: orc.directional_roughness(
        orc.Projector(plane(d), orc.parallel_beam(np.arange(12) * np.pi / 12, 16, 0.5)),
        np.linspace(1, 2, 12)[:, None],
    ),
    "roughness with a kappa for each direction": lambda d: orc.Roughness(
        volume(d), orc.Huber(0.3), kappa=[random(volume(d), seed) for seed in range(13)]
    ),
    "Poisson": likelihood,
    "least squares": least_squares,
    "least squares, boundary nodes": lambda d: orc.LeastSquares(odl_fan(d), np.ones((9, 15))),
    "TV": lambda d: orc.TotalVariation(plane(d)),
    "TV 1-D": lambda d: orc.TotalVariation(orc.image_space((20,), 0.3, dtype=d), eps=0.01),
    "TV 3-D": lambda d: orc.TotalVariation(volume(d), eps=1e-3),
    "TV 4-D": lambda d: orc.TotalVariation(odl.rn((3, 2, 4, 3), dtype=d), eps=1e-3),
    "TV, boundary nodes": lambda d: orc.TotalVariation(nodes_on_boundary(d), eps=1e-2),
    "TV along two axes": lambda d: orc.TotalVariation(volume(d), axes=(0, 2)),
    "weighted TV": lambda d: orc.TotalVariation(volume(d), eps=1e-3, weights=random(volume(d), 4)),
    "weighted joint TV": lambda d: orc.TotalVariation(plane(d) ** 2, weights=random(plane(d), 4)),
    "log-TV": lambda d: orc.TotalVariation(
        plane(d), potential=orc.Log(0.3), weights=random(plane(d), 4)
    ),
    "Lp-TV": lambda d: orc.TotalVariation(volume(d), eps=0, potential=orc.Lp(0.5, 0.01)),
    "TV with a user's potential": lambda d: orc.TotalVariation(
        plane(d), eps=0.01, potential=LogCosh()
    ),
    "Lp roughness": lambda d: orc.Roughness(plane(d), orc.Lp(0.7, 0.01)),
    "non-local TV": lambda d: orc.NonLocalTV(random(plane(d), 5), space=plane(d), eps=1e-3),
    "guided TV": lambda d: orc.TotalVariation(plane(d), eps=1e-3, guide=random(plane(d), 5)),
    "joint TV": lambda d: orc.TotalVariation(plane(d) ** 2),
    "nuclear TV": lambda d: orc.TotalVariation(plane(d) ** 2, eps=1e-3, coupling="nuclear"),
    "nuclear TV 3-D": lambda d: orc.TotalVariation(volume(d) ** 3, eps=1e-3, coupling="nuclear"),
    "joint TV of slices": lambda d: orc.TotalVariation(volume(d), axes=(0, 1), coupling="joint"),
    "complex TV": lambda d: orc.TotalVariation(plane(d).complex_space, eps=1e-3),
    "smooth L1": lambda d: orc.L1Norm(nodes_on_boundary(d), eps=0.1),
    "smooth complex L1": lambda d: orc.L1Norm(plane(d).complex_space, eps=0.1),
    "smooth group L1": lambda d: orc.GroupL1Norm(nodes_on_boundary(d) ** 2, eps=0.1),
    "relative difference": lambda d: orc.RelativeDifference(plane(d)),
    "guided relative difference": lambda d: orc.RelativeDifference(
        volume(d), gamma=1, eps=0.1, guide=random(volume(d), 5)
    ),
    "a user's data term": lambda d: RobustFit(
        A := small_projector(dtype=d), 9 * random(A.range), random(A.range, 1)
    ),
    "a pointwise model": lambda d: orc.LeastSquares(
        orc.pointwise(plane(d), np.sin, np.cos), random(plane(d), 3)
    ),
    "transmission": transmission,
    "transmission with scatter": lambda d: transmission(d, background=0.5),
    "least squares of two unknowns": lambda d: orc.LeastSquares(
        image_and_vector(d), np.ones((3, 26))
    ),
    "complex least squares": lambda d: orc.LeastSquares(complex_matrix(d), np.arange(5) * (3 - 2j)),
}


def saturating(dtype):
    def function(x):
        return x.cumsum(0).sin() * x.flip(1)

    return orc.torch_operator(nodes_on_boundary(dtype), odl.rn((8, 9), dtype=dtype), function)


if HAS_TORCH:
    NONLINEAR["a PyTorch operator"] = saturating
    LINEAR["its Jacobian"] = lambda d: saturating(d).derivative(random(nodes_on_boundary(d)))
    FUNCTIONALS |= {
        "a user's PyTorch value": lambda d: orc.torch_functional(
            nodes_on_boundary(d), lambda x: (x.diff() ** 4).sum()
        ),
        "a user's complex PyTorch value": lambda d: orc.torch_functional(
            plane(d).complex_space, lambda x: ((x**2).real + x.abs() ** 3).sum()
        ),
        "a user's PyTorch value of two unknowns": lambda d: orc.torch_functional(
            image_and_vector(d).domain, lambda x: (x[0].sum(0)[:4] * x[1]).square().sum()
        ),
        "a user's nonlinear model": lambda d: orc.LeastSquares(2 * saturating(d), np.ones((8, 9))),
    }

NON_SMOOTH = {
    "exact TV": lambda d: orc.TotalVariation(plane(d), eps=0),
    "exact weighted TV": lambda d: orc.TotalVariation(plane(d), eps=0, weights=random(plane(d), 4)),
    "exact non-local TV": lambda d: orc.NonLocalTV(random(plane(d), 5), space=plane(d), eps=0),
    "exact nuclear TV": lambda d: orc.TotalVariation(plane(d) ** 2, eps=0, coupling="nuclear"),
    "exact wavelets": lambda d: orc.WaveletSparsity(plane(d), eps=0),
    "L1": lambda d: orc.L1Norm(nodes_on_boundary(d)),
    "complex L1": lambda d: orc.L1Norm(plane(d).complex_space),
    "group L1": lambda d: orc.GroupL1Norm(plane(d) ** 3),
    "TGV": lambda d: orc.TGV(plane(d)),
    "TGV 3-D": lambda d: orc.TGV(orc.image_space((4, 3, 3), 2, dtype=d), ratio=1),
    "a user's proximal": lambda d: orc.functional(
        plane(d), lambda x: np.abs(x).sum(), proximal=soft_threshold
    ),
    "a sum": lambda d: orc.L1Norm(plane(d)) + 2 * orc.TotalVariation(plane(d), eps=0),
}

CONSTRAINTS = {
    "at most so much TV": lambda d: orc.at_most(orc.TotalVariation(plane(d), eps=0), 10),
    "at most so much misfit": lambda d: orc.at_most(
        orc.LeastSquares(orc.Differences(plane(d)), np.ones((2, 9, 7))), 20
    ),
}
