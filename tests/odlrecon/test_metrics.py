import numpy as np
import pytest

import odlrecon as orc
from odlrecon import metrics


def test_errors_by_hand():
    truth, image = np.array([0, 6, 8, 0.0]), np.array([1, 7, 7, -1.0])
    assert metrics.rmse(image, truth) == 1
    assert metrics.relative_error(image, truth) == pytest.approx(0.2)
    assert metrics.psnr(image, truth) == pytest.approx(20 * np.log10(8))
    assert metrics.psnr(truth, truth) == np.inf


def test_bad_input_is_refused():
    with pytest.raises(orc.InputError, match="shape"):
        metrics.rmse(np.ones((3, 1)), np.ones((3, 3)))
    with pytest.raises(orc.InputError, match="undefined"):
        metrics.relative_error([1], [0])
    with pytest.raises(orc.InputError, match="empty"):
        metrics.rmse([1], [0], mask=[False])


def test_r_rmse_gives_the_papers_table_2_i():
    truth = [-58, 127, 63, -112, 1017, 850, -87, 94, 0]
    spir, tv = (
        [-61, 125, 65, -114, 1015, 847, -83, 92, 4],
        [-46, 114, 51, -95, 1004, 836, -69, 87, 6],
    )
    assert (metrics.r_rmse(spir, truth), metrics.r_rmse(tv, truth)) == pytest.approx(
        (1.33, 6.18), abs=0.005
    )


def test_the_mtf_frequency_is_where_the_spectrum_falls_to_a_tenth():
    line = np.exp(-0.5 * ((np.arange(41) - 19.7) / 1.8) ** 2)
    spectrum = np.abs(np.fft.rfft(line, 4096))
    expected = np.fft.rfftfreq(4096, 0.5)[np.argmax(spectrum < 0.1 * spectrum[0])]
    assert metrics.mtf_frequency(7 - 3 * line, 0.5) == pytest.approx(expected, rel=0.005)
    assert metrics.mtf_frequency(np.ones(9)) == 0


def test_the_rods_have_the_papers_values_and_scenarios():
    space, values = orc.image_space((128, 128), 2), {}
    for keV in (47, 61):
        phantom = orc.phantoms.rods(keV)
        hu = orc.to_hu(phantom.image(space), orc.materials.attenuation("water", keV))
        values[keV] = [
            round(roi.mean) for roi in metrics.roi_statistics(hu, phantom.rois(space)).values()
        ]
    assert values[47] == [-87, -58, 1017, 127, 94, 63, 850, -112, 0]
    assert values[61][0] == values[61][4] == 0 != values[61][2] == values[61][6]


def test_snr_takes_the_variance_of_the_image():
    assert metrics.mse([0, 6], [1, 3]) == pytest.approx(5)
    assert metrics.snr([0, 6], [1, 3]) == pytest.approx(10 * np.log10(18 / 10))


def test_sons_measures_by_hand():
    assert metrics.nmse([1, 1], [0, 0], [2, 2]) == 0.25
    assert metrics.streak_indicator([0, 2], [0, 1], [0, 5]) == 0.25
    image, hot, cold = np.array([12.0, 3, 5]), np.array([1, 0, 0]), np.array([0, 1, 1])
    assert metrics.cnr(image, hot, cold) == 200
    assert metrics.uniformity(image, cold) == 75
    assert metrics.snr_gain(image + 4, image, {"a": cold}) == 2
    disc = orc.phantoms.disc(12).image(orc.image_space((48, 48)))
    assert metrics.edge_beta(4 * disc + 1, disc) == pytest.approx(1, abs=0.05)
    assert metrics.edge_beta(np.roll(disc, 6, 0), disc) < 0.3


def test_the_conventional_nps_removes_a_cubic_and_rings_average():
    x, y = np.meshgrid(*[np.arange(32.0)] * 2, indexing="ij")
    wave = np.cos(2 * np.pi * x / 4)
    spectrum = orc.metrics.conventional_nps(wave + 0.01 * x**2 * y, np.s_[:, :])
    assert spectrum[[8, 24], 16].sum() > 0.97 * spectrum.sum()
    frequencies, profile = orc.metrics.radial_profile(spectrum, 0.5)
    assert frequencies[np.argmax(profile)] == 0.5
    with pytest.raises(orc.InputError, match="rectangle"):
        orc.metrics.conventional_nps(wave, x > y)


@pytest.mark.parametrize("shape", [(30, 24), (14, 16, 13)])
def test_ssim_agrees_with_scikit_image(shape):
    from skimage.metrics import structural_similarity

    truth = np.random.default_rng(0).random(shape).cumsum(0)
    image = truth + np.random.default_rng(1).normal(0, 1, shape)
    expected = structural_similarity(image, truth, data_range=np.ptp(truth))
    assert orc.metrics.ssim(image, truth) == pytest.approx(expected)
    assert orc.metrics.ssim(image, truth, mask=np.ones(shape)) == pytest.approx(expected)
    assert orc.metrics.ssim([[image]], [[truth]]) == pytest.approx(expected)
    assert orc.metrics.ssim(1e-4 * image, 1e-4 * truth) == pytest.approx(expected)
