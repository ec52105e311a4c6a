import numpy as np
import pytest

import odlrecon as orc
from odlrecon import materials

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
        ([[1, 2, 3]], {}, "2 × 2"),
    ],
)
def test_a_bad_basis_is_refused(basis, options, message):
    with pytest.raises(orc.InputError, match=message):
        orc.decompose(np.ones((4, 4)), np.ones((4, 4)), basis, **options)
