"""The designs against dense algebra and closed forms: what they reach, and what they say."""

import numpy as np
import pytest

import odlrecon as orc
from odlrecon.operators.support.errors import collecting
from odlrecon.operators.support.local_fourier import widths
from tests.helpers import beam, dense, distance, random, turn, widths_around

SPACE = orc.image_space((28, 28), 14, dtype="float64")
BODY = orc.phantoms.ellipse((170, 120), value=0.02)
MIDDLE = (14, 14)
INSIDE = ([14, 19, 23, 5, 14, 19], [14, 14, 14, 14, 19, 17])  # the middle comes first


def fan(angles, cells=48, **options):
    geometry = orc.fan_beam(angles, cells, 16, source_origin=541, source_detector=949, **options)
    return orc.Projector(SPACE, geometry)


def scanned(A):
    y = orc.simulate.line_integrals(A, BODY)
    return A, y, 1e5 * np.exp(-y)


def camera(**options):
    body = BODY.image(SPACE)
    geometry = orc.parallel_beam(turn(40), 28, 14)
    A = orc.SPECTProjector(SPACE, geometry, attenuation=0.75 * body, **options)
    return A, A(body).data, np.ones(A.range.shape)


FULL = fan(turn(48))
OFFSET = fan(turn(48), 28, det_offset=160)


class Dense:
    """What `pwls` says of a design, and the exact responses and noise of its penalty."""

    def __init__(self, A, y, w, **options):
        with collecting() as self.warnings:
            self.found = found = orc.pwls(A, y, w, n_iter=1, **options).parameters
        a = A.matrix().toarray() if isinstance(A, orc.Projector) else dense(A)
        R = orc.Roughness(A.domain, kappa=found["kappa"], isotropic=found["isotropic"])
        units = np.eye(A.domain.size).reshape(-1, *A.domain.shape)
        hessian = found["beta"] * np.reshape([R._evaluate(u)[1] for u in units], (len(units), -1))
        fisher = a.T @ (np.reshape(w, (-1, 1)) * a)
        inverse = np.linalg.inv(fisher + hessian)
        responses = inverse @ fisher
        self.responses = responses.T.reshape(2 * A.domain.shape)
        self.peaks = np.diag(responses).reshape(A.domain.shape)
        self.noise = np.sqrt(np.sum(responses * inverse, axis=1)).reshape(A.domain.shape)

    def elongation(self, point):
        around = widths_around(self.responses[point], point)
        return around.max() / around.min()

    def width(self):
        return 14 * widths(self.responses[MIDDLE], MIDDLE).mean()


def mismatch(image):
    return np.abs(image[INSIDE] / image[MIDDLE] - 1).max()


@pytest.mark.parametrize("shape", [(5, 4), (4, 3, 3)])
def test_each_direction_can_have_its_own_kappa(shape):
    space = orc.image_space(shape, dtype="float64")
    offsets = list(orc.Roughness(space).directions)
    kappa, x = np.array([random(space, seed) for seed in range(len(offsets))]), random(space, 99)
    R = orc.Roughness(space, kappa=kappa, directions={offsets[1]: 0})
    expected = 0
    for layer, offset in enumerate(offsets):
        for here in np.ndindex(shape):
            there = tuple(np.subtract(here, offset))
            if layer != 1 and all(0 <= i < n for i, n in zip(there, shape, strict=True)):
                strength = kappa[layer][here] * kappa[layer][there] / np.dot(offset, offset)
                expected += strength * (x[here] - x[there]) ** 2 / 2
    assert R(x) == pytest.approx(expected)
    with pytest.raises(orc.InputError, match=f"stack of {len(offsets)}"):
        orc.Roughness(space, kappa=kappa[1:])


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("sides", [(1, 1), (1, 1.5), (1, 1, 1), (1, 1, 2)])
def test_a_ramp_costs_as_much_as_the_rays_along_its_edges_weigh(sides, isotropic):
    """With view weights 1 + 0.3 cos 2(φ − 0.4), and on average as much as in R-REG."""
    space = orc.image_space((5, 5, 3)[: len(sides)], sides, dtype="float64")
    angles = turn(24)
    cells = (12, 8) if len(sides) == 3 else 12
    A = orc.Projector(space, orc.parallel_beam(angles, cells, 1))
    w = 1 + 0.3 * np.cos(2 * (angles - 0.4))
    with collecting():
        R = orc.directional_roughness(
            A, w.reshape(-1, *[1] * (len(sides) - 1)), isotropic=isotropic
        )
    plain = orc.Roughness(space, isotropic=isotropic)
    middle = (2, 2, 1)[: len(sides)]

    def cost(penalty, normal):
        """Of a unit ramp, for each voxel."""
        offsets = np.array(list(penalty.directions))
        steps = (offsets * sides) @ normal[: len(sides)] / np.linalg.norm(offsets, axis=1)
        return np.sum(
            penalty.kappa[..., *middle] ** 2 * np.array([*penalty.directions.values()]) * steps**2
        )

    normals = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    mean = np.mean([cost(plain, normal) for normal in normals])
    assert distance(np.array([cost(R, normal) for normal in normals]), mean * w) < 2e-3
    if len(sides) == 3:
        assert cost(R, np.eye(3)[2]) == pytest.approx(cost(plain, np.eye(3)[2]))


def test_with_even_weights_the_directional_penalty_is_r_reg():
    A = orc.Projector(orc.image_space((6, 6, 4)), orc.parallel_beam(turn(16, 180), (12, 4), 1))
    x = random(A.domain)
    with collecting():
        directional = orc.directional_roughness(A, 7)
    assert (
        distance(directional.grad(x), orc.Roughness(A.domain, kappa=orc.r_reg(A, 7)).grad(x)) < 1e-4
    )


def test_the_directional_design_makes_the_response_round():
    plain, directional = (
        Dense(*scanned(FULL), design=design, fwhm=35) for design in ("r-reg", "directional")
    )
    assert plain.elongation(MIDDLE) > 1.5
    assert directional.elongation(MIDDLE) < 1.1
    assert directional.found["beta"] == pytest.approx(plain.found["beta"], rel=0.25)
    assert not directional.warnings


def test_the_directional_penalty_runs_in_the_other_tools():
    A, y, w = scanned(FULL)
    R = orc.directional_roughness(A, w)
    data = orc.LeastSquares(A, y, w)
    result = orc.reconstruct(data, R)
    again = orc.lbfgs(data + result.parameters["weight"] * R)
    assert distance(result, again) < 0.01
    penalty = orc.beta_for_fwhm(A, w, 35, kappa=R.kappa, refine=False) * R
    maps = orc.predict_noise(data + penalty, result, variance=1 / w, n=24, seed=0, tol=1e-2)
    exact = np.sqrt(orc.voxel_variance(A, w, penalty, MIDDLE, tol=1e-2))
    assert maps.std[12:17, 12:17].mean() == pytest.approx(exact[0], rel=0.2)


def test_the_directional_penalty_warns_of_missing_directions():
    A, _, w = scanned(fan(turn(16, 90)))
    with pytest.warns(orc.ReconstructionWarning, match="round"):
        orc.directional_roughness(A, w)


@pytest.mark.parametrize("offset", [-6.75, 6.75, 12])
@pytest.mark.parametrize("kind", ["parallel", "flat", "curved"])
def test_the_fully_sampled_scan_has_a_centred_detector(kind, offset):
    space = orc.image_space((12, 12), 3, dtype="float64")
    A = orc.Projector(space, beam(kind, turn(12), 15, 1.5, offset))
    G = beam(kind, turn(12), 15 + round(2 * abs(offset) / 1.5), 1.5)
    np.testing.assert_allclose(orc.r_reg(A, 1), orc.r_reg(A, 1, G=G), atol=1e-6)


@pytest.mark.parametrize("exact", [False, True])
def test_a_helix_counts_the_turns_that_see_a_voxel(exact):
    """At the axis, the beam is 16 high. So a voxel is seen for 16 / pitch turns."""
    for pitch in (8, 16):
        geometry = orc.cone_beam(
            turn(120, 2160, -1080), (16, 8), 4, source_origin=200, source_detector=400, pitch=pitch
        )
        A = orc.Projector(orc.image_space((8, 8, 5), 2.3), geometry)
        kappa2 = orc.r_reg(A, 1, exact=exact)[3:5, 3:5] ** 2
        assert kappa2.mean() == pytest.approx(16 / pitch, rel=0.07)


def test_attenuation_counts_squared_in_the_upper_sum_only():
    space = orc.image_space((10, 10), 8, dtype="float64")
    geometry = orc.parallel_beam(turn(12), 16, 8)
    A = orc.SPECTProjector(space, geometry, attenuation=np.full((10, 10), 0.015))
    a, g, w = dense(A), dense(orc.Projector(space, geometry)), random(A.range)
    squares = (a**2).T @ w.ravel() / np.sum(g**2, axis=0)
    sums = (a**2 / np.where(g > 0, g, 1)).T @ w.ravel() / g.sum(axis=0)
    assert distance(orc.a_reg(A, w).ravel() ** 2, squares) < 0.02
    assert distance(orc.r_reg(A, w, exact=True).ravel() ** 2, squares) < 0.02
    assert distance(orc.r_reg(A, w).ravel() ** 2, sums) < 0.02


def test_a_gain_counts_squared_with_any_g():
    assert distance(orc.r_reg(3 * FULL, 1, G=FULL.geometry), 3 * orc.r_reg(FULL, 1)) < 1e-9


@pytest.mark.parametrize(
    ("design", "scan", "advice"),
    [
        ("r-reg", lambda: scanned(OFFSET), None),
        ("a-reg", lambda: scanned(OFFSET), 'design="r-reg"'),
        pytest.param("a-reg", lambda: scanned(FULL), None, marks=pytest.mark.slow),
        pytest.param("r-reg", camera, None, marks=pytest.mark.slow),
    ],
)
def test_a_design_for_resolution_warns_just_if_its_peaks_differ(design, scan, advice):
    exact = Dense(*scan(), design=design, fwhm=35)
    assert (mismatch(exact.peaks) > 0.2) == bool(advice) == bool(exact.warnings)
    assert all(advice in message for message in exact.warnings)


@pytest.mark.slow
def test_under_a_collimator_the_width_is_measured_and_the_advice_helps():
    A, y, w = camera(collimator=orc.Collimator(4, 0.06, 220))
    exact = Dense(A, y, w, fwhm=45)
    assert exact.width() == pytest.approx(45, rel=0.04)
    assert mismatch(exact.peaks) > 0.25
    assert "refine_kappa" in exact.warnings[0]
    beta = exact.found["beta"]
    kappa = orc.refine_kappa(A, w, beta, exact.found["kappa"], region=BODY.image(SPACE) > 0)
    R = beta * orc.Roughness(SPACE, kappa=kappa)
    peaks = [orc.local_impulse_response(A, w, R, p).crc[0] for p in zip(*INSIDE, strict=True)]
    assert np.abs(np.divide(peaks, peaks[0]) - 1).max() < 0.7 * mismatch(exact.peaks)


@pytest.mark.parametrize(("design", "fwhm"), [("n-reg", 42), ("variance", 42), ("variance", 19)])
def test_a_design_for_noise_warns_just_if_it_is_uneven(design, fwhm):
    A, y, w = scanned(FULL)
    exact = Dense(A, y, w, design=design, fwhm=fwhm)
    is_even = (design, fwhm) == ("variance", 42)
    inside = orc.phantoms.ellipse((170 - fwhm, 120 - fwhm)).image(SPACE) > 0.5
    worst = np.abs(exact.noise[inside] / exact.noise[MIDDLE] - 1).max()
    assert (worst < 0.2) == is_even == (not exact.warnings)
    with collecting() as by_itself:
        (orc.n_reg if design == "n-reg" else orc.variance_reg)(A, w, exact.found["beta"])
    assert len(by_itself) == len(exact.warnings)
    for message in exact.warnings:
        factor = next((n for n in (30, 10, 3) if f"{n} times the beta" in message), 1)
        assert "Use variance_reg" in message
        cured = Dense(A, y, w, beta=factor * exact.found["beta"], design="variance")
        assert mismatch(cured.noise) < 0.2
        assert not cured.warnings


class Steep(orc.Potential):
    def value(self, t):
        return 15 * t**2

    def derivative(self, t):
        return 30 * t


@pytest.mark.parametrize("design", ["r-reg", "variance"])
def test_a_potentials_curvature_goes_into_beta(design):
    plain, steep = (
        orc.pwls(*scanned(FULL), design=design, potential=each, fwhm=42, n_iter=2)
        for each in (orc.Quadratic(), Steep())
    )
    assert 30 * steep.parameters["beta"] == pytest.approx(plain.parameters["beta"])
    assert steep.parameters["fwhm"] == 42
    assert distance(steep, plain) < 1e-6


def test_a_potential_that_spares_the_noise_narrows_the_reported_width():
    A, y, w = scanned(FULL)
    y = y + np.random.default_rng(0).normal(0, 0.3, y.shape)
    potential = orc.Hyperbola(1e-4)
    with pytest.warns(orc.ReconstructionWarning, match="not quadratic"):
        result = orc.pwls(A, y, w, potential=potential, fwhm=56, solver=orc.lbfgs, bounds=None)
    found = result.parameters
    R = found["beta"] * orc.Roughness(SPACE, potential, kappa=found["kappa"])
    points = [(i, j) for i in (12, 14, 16) for j in (12, 14, 16)]
    measured = [orc.local_impulse_response(A, w, R, p, image=result, tol=1e-2).fwhm for p in points]
    assert found["fwhm"] == pytest.approx(np.mean(measured), rel=0.25)


def test_the_reported_width_is_that_of_a_given_beta_or_fidelity():
    A, y, w = scanned(FULL)
    exact = Dense(A, y, w, beta=1e4)
    assert exact.found["fwhm"] == pytest.approx(exact.width(), rel=0.02)
    fidelity = orc.pwls(A, y, w, 1e4).parameters["fidelity"]
    with pytest.warns(orc.ReconstructionWarning, match="fidelity sets beta"):
        found = orc.pwls(A, y, w, fwhm=25, fidelity=fidelity).parameters
    assert found["fwhm"] == pytest.approx(exact.width(), rel=0.05)


def test_a_width_below_that_of_the_cells_is_not_reported():
    exact = Dense(*scanned(orc.Projector(SPACE, orc.parallel_beam(turn(40, 180), 14, 35))), fwhm=28)
    assert exact.found["fwhm"] == pytest.approx(exact.width(), rel=0.04)
    assert exact.width() > 35
    assert "larger fwhm" in exact.warnings[0]


def test_pwls_passes_on_the_designs_options():
    A, y, w = scanned(FULL)
    options = {"extra": random(A.range), "G": OFFSET.geometry, "exact": True, "reference": (12, 15)}
    with collecting():
        result = orc.pwls(A, y, w, 3e3, design="variance", solver=orc.lbfgs, tol=1e-7, **options)
        kappa = orc.variance_reg(A, w, 3e3, **options)
    assert distance(result.parameters["kappa"], kappa) < 1e-9
    objective = orc.LeastSquares(A, y, w * options["extra"]) + 3e3 * orc.Roughness(
        SPACE, kappa=kappa
    )
    assert distance(result, orc.lbfgs(objective, tol=1e-7)) < 1e-3
    with pytest.raises(orc.InputError, match="'a-reg' takes no G"):
        orc.pwls(A, y, w, design="a-reg", G=A)


@pytest.mark.slow
def test_the_directional_design_rounds_the_slices_of_a_volume():
    space = orc.image_space((28, 28, 7), 14)
    A, _, w = scanned(orc.Projector(space, orc.parallel_beam(turn(40, 180), (40, 7), 14)))
    ratios = []
    for R in (orc.Roughness(space, kappa=orc.r_reg(A, w)), orc.directional_roughness(A, w)):
        image = orc.local_impulse_response(A, w, 1e3 * R, (*MIDDLE, 3), tol=1e-3).image
        around = [widths_around(plane, MIDDLE) for plane in (image[..., 3], image.sum(axis=2))]
        ratios.append([each.max() / each.min() for each in around])
    assert np.all(np.greater(ratios[0], 1.45))
    assert np.all(np.less(ratios[1], [1.35, 1.15]))


@pytest.mark.slow
def test_refine_kappa_scales_all_directions_alike():
    A, _, w = scanned(FULL)
    kappa = orc.directional_roughness(A, w).kappa
    change = orc.refine_kappa(A, w, 3e3, kappa, n_probes=2) / kappa
    assert np.ptp(change, axis=0).max() < 1e-9 < np.ptp(change)


def test_a_response_that_is_lopsided_on_an_even_grid_gets_no_warning():
    A = orc.Projector(orc.image_space((64, 64), 4), orc.parallel_beam(turn(90, 180), 96, 4))
    y = orc.simulate.line_integrals(A, orc.phantoms.ellipse((110, 77), value=0.02))
    assert orc.pwls(A, y, 1e5 * np.exp(-y), design="directional").parameters["fwhm"] > 4
