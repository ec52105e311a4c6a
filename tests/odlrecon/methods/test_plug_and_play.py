import numpy as np
import odl
import pytest
from scipy import ndimage
from skimage import restoration

import odlrecon as orc
from tests.helpers import beam, blobs, dense, distance, random, small_projector, turn

SPACE = orc.image_space((48, 48), 1.6)
A = orc.Projector(SPACE, beam("flat", turn(21), 60, 1.4))
TRUTH = blobs().image(SPACE)
EXACT = orc.simulate.line_integrals(A, blobs())
Y = orc.simulate.transmission(EXACT, 3e3, seed=0)
DATA = orc.LeastSquares(A, Y)


def chambolle(image, sigma):
    return restoration.denoise_tv_chambolle(image, sigma / 2)


def blur(image):
    return ndimage.gaussian_filter(image, 0.7)


@pytest.mark.parametrize("method", ["admm", "red"])
def test_a_linear_denoiser_gives_the_dense_fixed_point(method):
    A = small_projector()
    y = random(A.range, 0, 5, 20)
    M, W = dense(A), dense(orc.linear_operator(A.domain, A.domain, blur, blur))
    pull = (np.linalg.inv(W) if method == "admm" else 2 * np.eye(len(W)) - W) - np.eye(len(W))
    expected = np.linalg.solve(M.T @ M + 30 * pull, M.T @ y.ravel())
    options = {"weight": 30, "tol": 1e-8, "n_iter": 500, "bounds": None, "enclose": False}
    result = orc.plug_and_play(orc.LeastSquares(A, y), blur, method=method, **options)
    assert result.stop_reason == "converged"
    assert distance(result, expected) < 1e-6


def test_a_proximal_as_the_denoiser_minimises_its_penalty():
    L1 = orc.WaveletSparsity(SPACE, "haar", eps=0)
    step = 1e-3
    result = orc.plug_and_play(
        DATA, L1.proximal(step * SPACE.cell_volume), weight=100, n_iter=1000, tol=1e-5
    )
    assert distance(result, orc.pdhg(DATA + 100 * step * L1, tol=1e-5)) < 5e-3


DENOISERS = {
    "TV": restoration.denoise_tv_chambolle,
    "TV with a level": chambolle,
    "non-local means": lambda x, sigma: restoration.denoise_nl_means(x, 5, 4, h=sigma),
    "blur": blur,
}


@pytest.mark.parametrize("name", DENOISERS)
def test_the_defaults_suit_a_denoiser_made_for_pictures(name):
    result = orc.plug_and_play(DATA, DENOISERS[name], n_iter=40)
    assert distance(result, TRUTH) < (2 if name == "blur" else 1.5) * distance(orc.tv(A, Y), TRUTH)


def test_units_and_the_form_of_the_data_term_do_not_change_the_picture():
    def solve(data, denoiser=chambolle, **options):
        return orc.plug_and_play(data, denoiser, n_iter=10, **options).image

    expected = solve(DATA)
    assert distance(solve(orc.LeastSquares(A, 1000 * Y)) / 1000, expected) < 5e-3
    assert (
        distance(solve(7 * orc.LeastSquares(odl.IdentityOperator(A.range), Y) @ A), expected) < 5e-3
    )
    in_bytes = solve(
        DATA, lambda x, sigma: 255 * chambolle(x / 255, sigma / 255), value_range=(0, 255)
    )
    assert distance(in_bytes, expected) < 5e-3


def test_the_denoiser_sees_its_own_range_and_level():
    seen = []

    def spy(image, sigma):
        seen.append((np.median(image[20:28, 14:20]), np.median(image[:3]), sigma))
        return blur(image)

    orc.plug_and_play(DATA, spy, window=(0, 0.04), value_range=(-1, 1), n_iter=3)
    assert seen[-1] == pytest.approx((0, -1, 0.1), abs=0.1)


def test_counts_are_data_too():
    emission = orc.simulate.emission(2e3 * EXACT, seed=0)
    transmitted = orc.simulate.counts(EXACT, 3e3, seed=0)
    for data, truth in [
        (orc.PoissonLikelihood(A, emission), 2e3 * TRUTH),
        (orc.TransmissionLikelihood(A, transmitted, 3e3), TRUTH),
    ]:
        result = orc.plug_and_play(data, chambolle, n_iter=20)
        assert distance(result, truth) < 0.6 * distance(orc.lbfgs(data, n_iter=50), truth)


def test_an_object_that_exceeds_the_grid():
    zoom = orc.Projector(orc.image_space((24, 24), 1.6), A.geometry)
    result = orc.plug_and_play(orc.LeastSquares(zoom, Y), chambolle, n_iter=20)
    assert distance(result, blobs().image(zoom.domain)) < 0.1


@pytest.mark.parametrize("method", ["admm", "red"])
def test_an_iteration_that_does_not_settle_says_so(method):
    rng = np.random.default_rng(0)
    options = {"method": method, "weight": 1e4, "n_iter": 40, "bounds": None}
    with pytest.warns(orc.ReconstructionWarning, match="still moves"):
        result = orc.plug_and_play(DATA, lambda x: blur(x) + rng.normal(0, 0.1, x.shape), **options)
    assert result.stop_reason == "iteration limit"
    with pytest.warns(orc.ReconstructionWarning, match="grows without limit"):
        assert orc.plug_and_play(DATA, lambda x: 1.9 * x, **options).stop_reason == "diverged"


@pytest.mark.parametrize(
    ("denoiser", "options", "words"),
    [
        (lambda x: x[1:], {}, "What the denoiser returns has shape"),
        (lambda x: x * np.nan, {}, "NaN"),
        (blur, {"sigma": 0.1}, "takes no noise level"),
        (blur, {"window": (1, 0)}, "low < high"),
        ("tv", {}, "must be a function"),
    ],
)
def test_bad_input(denoiser, options, words):
    with pytest.raises(orc.InputError, match=words):
        orc.plug_and_play(DATA, denoiser, **options)


@pytest.mark.parametrize(
    ("denoiser", "words"),
    [(ndimage.gaussian_filter, "hardly changes"), (lambda x: x - blur(x), "not the noise")],
)
def test_a_function_that_is_no_denoiser_is_warned_of(denoiser, words):
    with pytest.warns(orc.ReconstructionWarning, match=words):
        orc.plug_and_play(DATA, denoiser, n_iter=2)


def test_a_sum_of_data_terms_counts_as_a_whole():
    def solve(data):
        return orc.plug_and_play(data, chambolle, n_iter=10)

    first = np.arange(21)[:, None] < 3
    faint = 1e-4 * orc.LeastSquares(odl.IdentityOperator(SPACE), TRUTH)
    for data in (orc.LeastSquares(A, Y, first) + orc.LeastSquares(A, Y, ~first), faint + DATA):
        assert distance(solve(data), solve(DATA)) < 0.01


def test_an_automatic_weight_rises_until_the_iteration_is_stable():
    result = orc.plug_and_play(DATA, lambda x: ndimage.uniform_filter(x, 3))
    assert distance(result, TRUTH) < distance(orc.fbp(A, Y, filter="hann"), TRUTH)


def test_short_steps_are_not_taken_for_convergence():
    result = orc.plug_and_play(DATA, lambda x: x, np.full(SPACE.shape, 0.02), weight=1e9, n_iter=9)
    assert result.stop_reason == "iteration limit"


def test_the_level_goes_to_the_argument_that_is_meant():
    def by_name(image, twice=False, sigma=0.3):
        return chambolle(image, 2 * sigma if twice else sigma)

    forms = [chambolle, by_name, lambda x, *, level: chambolle(x, level)]
    expected, *others = (orc.plug_and_play(DATA, f, sigma=0.07, n_iter=2) for f in forms)
    assert max(distance(other, expected) for other in others) == 0


def skull():
    """A scan of a head with a sharp skull, and its image."""
    space = orc.image_space((96, 96), 2.2)
    B = orc.Projector(space, orc.parallel_beam(turn(30, 180), 136, 2.2))
    layers = [((78, 92), 0.02), ((72, 86), 0.018), ((64, 78), -0.017)]
    head = sum((orc.phantoms.ellipse(r, value=v) for r, v in layers), orc.phantoms.Phantom())
    y = orc.simulate.transmission(orc.simulate.line_integrals(B, head), 1e4, seed=0)
    return B, y, head.image(space)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["TV", "non-local means"])
def test_the_automatic_weight_neither_blurs_a_skull_nor_leaves_specks(name):
    B, y, truth = skull()
    result = orc.plug_and_play(orc.LeastSquares(B, y), DENOISERS[name], n_iter=60)
    assert distance(result, truth) < 1.3 * distance(orc.tv(B, y), truth)


@pytest.mark.slow
def test_specks_under_a_given_weight_are_warned_of():
    B, y, _ = skull()
    with pytest.warns(orc.ReconstructionWarning, match="specks"):
        orc.plug_and_play(
            orc.LeastSquares(B, y), DENOISERS["non-local means"], weight=250, n_iter=60
        )
