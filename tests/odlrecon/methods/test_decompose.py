import numpy as np
import pytest

import odlrecon as orc
from odlrecon import materials
from tests.helpers import (
    distance,
    random,
)
from tests.odlrecon.methods import dense_case as case

SPACE, ENERGIES = orc.image_space((256, 256), 0.85), (47, 61)


def test_iodine_is_found_and_removed():
    iodine = 0.002 * orc.phantoms.disc(20, center=(30, 5)).image(SPACE)
    mu = [[materials.attenuation(name, keV) for name in ("water", "iodine")] for keV in ENERGIES]
    images = [water * (1 - iodine) + agent * iodine for water, agent in mu]
    for parts in (
        orc.decompose(*images, mu),
        orc.decompose(*images, ("water", "iodine"), energies=ENERGIES),
    ):
        np.testing.assert_allclose(parts.images[1], iodine, atol=1e-7)
        np.testing.assert_allclose(orc.to_hu(parts.virtual_unenhanced(), mu[0][0]), 0, atol=0.1)


def test_the_iterative_method_cuts_the_noise_and_keeps_the_electron_density():
    rng, phantoms = np.random.default_rng(0), [orc.phantoms.contrast_rods(keV) for keV in ENERGIES]
    images = [phantom.image(SPACE) + rng.normal(0, 2e-4, SPACE.shape) for phantom in phantoms]
    direct, smooth = (
        orc.decompose(*images, ("teflon", "polystyrene"), energies=ENERGIES, method=method)
        for method in ("direct", "iterative")
    )
    assert (
        smooth.images[0, 100:150, 100:150].std() < 0.15 * direct.images[0, 100:150, 100:150].std()
    )
    found = orc.metrics.roi_statistics(smooth.electron_density(), phantoms[0].rois(SPACE))
    for name, roi in found.items():
        assert roi.mean == pytest.approx(materials.electron_density(name), rel=0.015)


@pytest.mark.parametrize(
    ("basis", "options", "message"),
    [
        (("pmp", "ldpe"), {"energies": ENERGIES}, "nearly singular"),
        ([[2, 4], [1, 2.0001]], {}, "nearly singular"),
        (("water", "iodine"), {}, "energies="),
        (("water",), {"energies": ENERGIES}, "two materials"),
        ((("H2O", 1.0), ("I", 4.9)), {}, "energies="),
        ([[1, 2, 3]], {}, "2 × 2"),
    ],
)
def test_a_bad_basis_is_refused(basis, options, message):
    with pytest.raises(orc.InputError, match=message):
        orc.decompose(np.ones((4, 4)), np.ones((4, 4)), basis, **options)


def test_the_iterative_method_solves_its_normal_equations_where_there_is_no_edge():
    low = random(case.SPACE)
    pair, basis = np.array([low, low]), np.array([[2, 3], [1, 2]])  # equally noisy
    precision, laplacian = basis.T @ basis, sum(D.T @ D for D in case.DIFFERENCES)
    stiffness = 3**2 * np.linalg.eigvalsh(precision)[0]
    system = np.kron(precision, case.IDENTITY) + stiffness * np.kron(np.eye(2), laplacian)
    expected = np.linalg.solve(system, np.tensordot(basis.T, pair, 1).ravel())
    found = orc.decompose(*pair, basis, method="iterative", smoothing=3)
    assert distance(found.images.ravel(), expected) < 1e-4
