import pickle

import numpy as np
import pytest

import odlrecon as orc
from tests.benchmarks.timing import peak_bytes
from tests.helpers import distance, small_projector, turn
from tests.odlrecon.analysis.noise_case import PHOTONS, refinements


@pytest.mark.parametrize(
    "kind", ["published", pytest.param("refined", marks=pytest.mark.slow), "linearised"]
)
@pytest.mark.slow
def test_every_estimator_converges_to_equation_3_6(pwls, kind):
    reconstruct, y, objective, covariance = pwls
    options = {"n": 500, "seed": 0, "electronic_noise": 30}
    if kind == "refined":
        options |= refinements(objective.left.operator) | {"rois": [np.s_[2:10, 3:9]]}
    maps = (
        orc.predict_noise(objective, reconstruct(y, None), PHOTONS, **options)
        if kind == "linearised"
        else orc.noise_maps(reconstruct, y, PHOTONS, **options)
    )
    std = np.sqrt(np.diag(covariance))
    assert distance(maps.std.ravel(), std) < 1.3 / np.sqrt(2 * 500)
    assert np.abs(maps.correlation((7, 6)).ravel() - covariance[90] / std / std[90]).max() < 0.16
    dft = np.kron(np.fft.fft(np.eye(8)), np.fft.fft(np.eye(6)))
    inside = np.arange(168).reshape(14, 12)[2:10, 3:9].ravel()
    expected = np.diag(dft @ covariance[np.ix_(inside, inside)] @ dft.conj().T).real.reshape(8, 6)
    assert distance(maps.nps(np.s_[2:10, 3:9]), np.fft.fftshift(expected)) < 0.08
    density = maps.nps(np.s_[2:10, 3:9], physical=True)
    assert density.sum() / (8 * 1.5 * 6 * 2) == pytest.approx(
        np.mean(maps.std[2:10, 3:9] ** 2), rel=0.01 if kind == "refined" else 1e-6
    )


def test_a_control_cuts_the_sampling_error_and_a_useless_one_adds_no_bias():
    y, roi = np.zeros((64, 64)), np.s_[:, :]

    def maps(control):
        return orc.noise_maps(
            lambda y, x0: y + 0.2 * np.roll(y, 1, 0), y, 1e4, n=16, seed=0, control=control
        )

    std = np.full(y.shape, 0.01 * np.hypot(1, 0.2))
    waves = np.exp(2j * np.pi * np.fft.fftshift(np.fft.fftfreq(64)))
    nps = np.outer(np.abs(1 + 0.2 * waves) ** 2, np.full(64, 1e-4 * y.size))
    plain, good, useless = maps(None), maps(lambda y: -3 * y), maps(lambda y: y[::-1, ::-1])
    assert distance(plain.std, std) == pytest.approx(1 / np.sqrt(2 * 16), rel=0.05)
    assert distance(good.std, std) < 0.5 * distance(plain.std, std)
    assert distance(good.nps(roi), nps) == pytest.approx(1 / 16, rel=0.1)  # that of 256 runs
    assert np.mean(useless.std**2) == pytest.approx(np.mean(std**2), rel=0.02)
    assert good.correlation((5, 5))[5, 5] == pytest.approx(1)
    np.testing.assert_array_equal(maps(lambda y: 0 * y).std, plain.std)


@pytest.mark.slow
def test_the_projector_removes_the_bias_of_tv_in_flat_regions():
    A = orc.Projector(orc.image_space((40, 40), 2), orc.parallel_beam(turn(60, 180), 60, 2))
    disc = orc.phantoms.disc(34, value=0.02)
    exact, flat = orc.simulate.line_integrals(A, disc), np.s_[9:31, 9:31]
    penalty = 0.4 * orc.TotalVariation(A.domain, eps=1e-8)

    def reconstruct(y, x0):
        return orc.lbfgs(orc.LeastSquares(A, y) + penalty, x0, variant="projected", tol=1e-4).image

    scans = [orc.simulate.transmission(exact, 2e3, seed=seed) for seed in range(48)]
    truth = np.std([reconstruct(y, None) for y in scans], axis=0, ddof=1)[flat].mean()
    assert orc.noise_maps(reconstruct, scans[0], 2e3, n=8, seed=0).std[flat].mean() > 1.6 * truth
    # So small a region differs by 7 % from scan to scan.
    maps = [
        orc.noise_maps(reconstruct, y, 2e3, n=12, seed=seed, projector=A)
        for seed, y in enumerate(scans[:6])
    ]
    assert np.mean([m.std[flat] for m in maps]) == pytest.approx(truth, rel=0.15)


def test_a_method_that_never_settles_is_warned_of_and_needs_centring():
    A = orc.Projector(orc.image_space((32, 32), 7), orc.parallel_beam(turn(30, 130), 48, 5))
    exact = orc.simulate.line_integrals(A, orc.phantoms.head())

    def reconstruct(y, x0):
        return orc.pocs_tv(A, y, n_iter=10, alpha=0.2, relaxation=1).image

    y, *others = (orc.simulate.transmission(exact, 1e5, seed=seed) for seed in range(33))
    truth = np.std([reconstruct(other, None) for other in others], axis=0, ddof=1).mean()
    with pytest.warns(orc.ReconstructionWarning, match="centered=True"):
        assert orc.noise_maps(reconstruct, y, 1e5, n=16, seed=0).std.mean() > 1.15 * truth
    maps = orc.noise_maps(reconstruct, y, 1e5, seed=0, centered=True)
    assert maps.std.mean() == pytest.approx(truth, rel=0.08)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"projector": np.eye(4)}, "projector must be an operator"),
        ({"control": "fbp"}, "control must be an operator"),
        ({"projector": lambda x: x[0]}, r"projector gives the shape \(4,\).*the data"),
        ({"control": lambda y: y[0]}, r"control gives the shape \(4,\).*the reconstruction"),
        ({"projector": lambda x: 10 * x}, "nothing like the data"),
        ({"control": lambda y: np.maximum(y - 1.002, 0)}, "must be linear"),
        ({"projector": abs, "n": 1}, "n must.* 2"),
        ({"control": abs, "n": 4}, "n must.* 8"),
    ],
)
def test_a_bad_projector_or_control_is_refused(options, words):
    with pytest.raises(orc.InputError, match=words):
        orc.noise_maps(lambda y, x0: y, np.ones((4, 4)), 1e4, **options)


def test_emission_counts():
    A = small_projector("parallel")
    counts = orc.simulate.emission(50 * A(A.domain.one()), seed=0)
    penalty = 0.01 * orc.Roughness(A.domain)

    def reconstruct(counts, x0):
        return orc.lbfgs(
            orc.PoissonLikelihood(A, counts) + penalty,
            50 * A.domain.one() if x0 is None else x0,
            variant="projected",
        )

    maps = orc.noise_maps(reconstruct, counts, None, n=100, seed=0)
    predicted = orc.predict_noise(
        orc.PoissonLikelihood(A, counts) + penalty, maps.image, n=100, seed=1
    )
    assert maps.std.mean() == pytest.approx(predicted.std.mean(), rel=0.03)
    refined = orc.noise_maps(reconstruct, counts, None, n=100, seed=2, projector=A)
    assert refined.std.mean() == pytest.approx(predicted.std.mean(), rel=0.03)


def test_warns_of_an_unconverged_reconstruction(pwls):
    _, y, objective, _ = pwls
    A, settled = objective.left.operator, orc.lbfgs(objective)
    with pytest.warns(orc.ReconstructionWarning, match="has not converged"):
        orc.noise_maps(
            lambda y, x0: orc.gp_bb(orc.LeastSquares(A, y), x0, n_iter=3), y, PHOTONS, n=4, seed=0
        )

    def lazy(data, x0):
        return (
            settled
            if x0 is None
            else orc.gp_bb(
                orc.LeastSquares(A, data, objective.left.weights) + objective.right, x0, n_iter=2
            )
        )

    with pytest.warns(orc.ReconstructionWarning, match="warm starts stop early"):
        orc.noise_maps(lazy, y, PHOTONS, n=4, seed=0)


@pytest.mark.parametrize("refined", [{}, {"projector": np.copy, "control": np.copy}])
@pytest.mark.slow
def test_memory_does_not_grow_with_n_in_3d(refined):
    y, roi = np.zeros((40, 40, 40)), np.s_[4:20, 4:20, 7]

    def run(n, **options):
        return orc.noise_maps(lambda y, x0: y, y, 1e4, n=n, seed=0, **refined, **options)

    assert peak_bytes(lambda: run(30, rois=[roi])) < 1.1 * peak_bytes(lambda: run(8, rois=[roi]))
    np.testing.assert_array_equal(run(8).nps(roi), run(8, keep=True).nps(roi))


def test_maps_can_be_pickled_and_asked_for_more():
    maps = orc.noise_maps(lambda y, x0: y, np.ones((6, 6)), 1e4, n=4, seed=0, keep=False)
    copy = pickle.loads(pickle.dumps(maps))
    np.testing.assert_array_equal(copy.nps(np.s_[:4, :4]), maps.nps(np.s_[:4, :4]))
