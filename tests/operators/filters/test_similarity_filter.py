import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter, gaussian_gradient_magnitude

import odlrecon as orc
from odlrecon.operators.filters import similarity_filter
from tests.helpers import blobs, dense, distance

SPACE = orc.image_space((26, 22), 3.4, dtype="float64")


def noisy_prior(space=SPACE, noise=4e-4):
    return blobs().image(space) + np.random.default_rng(0).normal(0, noise, space.shape)


def equation_2_2(prior, h, window, min_similar=0, match_slopes=False):
    index = np.indices(prior.shape).reshape(2, -1)
    apart = np.abs(index[:, :, None] - index[:, None]).max(axis=0)
    difference = np.abs(prior.reshape(-1, 1) - prior.ravel()) / h
    matrix = np.exp(-(difference**2))
    slopes = np.maximum(gaussian_gradient_magnitude(prior / h, 1), 1).ravel()
    as_steep = (np.abs(np.log(slopes[:, None] / slopes)) < np.log(3)) | (not match_slopes)
    for row, distances, similar, alike in zip(matrix, apart, difference < 3, as_steep, strict=True):
        radius = window // 2
        if np.sum(similar & (distances <= radius)) < min_similar:
            similar &= alike
            radius = np.sort(distances[similar])[:min_similar][-1]
            row *= similar
        row *= distances <= radius
    return matrix / matrix.sum(axis=1, keepdims=True)


@given(
    h=st.floats(1e-5, 0.05),
    window=st.sampled_from([1, 3, 7, 15, 41, 99]),
    similar=st.sampled_from([0, 30]),
)
def test_products_are_equation_2_2(h, window, similar):
    prior, x = noisy_prior(), np.random.default_rng(1).normal(size=SPACE.shape)
    W = orc.SimilarityFilter(
        prior, space=SPACE, h=h, window=window, min_similar=similar, denoise=False
    )
    matrix = equation_2_2(prior, h, window, similar)
    assert distance(W(x).data.ravel(), matrix @ x.ravel()) < 1e-3
    assert distance(orc.transpose(W)(x).data.ravel(), matrix.T @ x.ravel()) < 1e-3


def test_the_defaults_denoise_and_then_grow():
    prior = noisy_prior()
    W = orc.SimilarityFilter(SPACE.element(prior), window=15)
    denoised = (equation_2_2(prior, W.h, 3) @ prior.ravel()).reshape(prior.shape)
    expected = equation_2_2(denoised, W.h, 15, 200, match_slopes=True)
    assert W.domain == SPACE
    assert distance(dense(W), expected) < 1e-3
    assert distance(W.row((13, 9)).data.ravel(), expected[13 * 22 + 9]) < 1e-3
    assert W.high_pass(SPACE.one()).norm() < 1e-5


def test_the_direct_path_serves_a_huge_range(monkeypatch):
    monkeypatch.setattr(similarity_filter, "_MOST_COLUMN_SUMS", 0)
    prior = noisy_prior()
    prior[3, 4] = 1e12
    W = orc.SimilarityFilter(prior, h=5e-4, window=9, min_similar=0, denoise=False)
    assert distance(dense(W), equation_2_2(prior, 5e-4, 9)) < 1e-10


def test_h_is_the_priors_noise_in_any_unit():
    prior = noisy_prior(orc.image_space((128, 128), 0.7))
    assert orc.SimilarityFilter(prior).h == pytest.approx(4e-4, rel=0.1)
    assert orc.SimilarityFilter(5e4 * prior - 1000).h == pytest.approx(20, rel=0.1)


@pytest.mark.parametrize("prior", [blobs().image(SPACE, oversample=1), np.ones(SPACE.shape)])
def test_a_noiseless_prior_passes_through(prior):
    assert distance(orc.SimilarityFilter(prior)(prior), prior) < 1e-6


def test_a_volume_is_filtered_slice_by_slice():
    prior = np.dstack([noisy_prior(), noisy_prior()[::-1]])
    x = np.random.default_rng(1).normal(size=prior.shape)
    slices = [orc.SimilarityFilter(prior[..., z], h=1e-3)(x[..., z]).data for z in range(2)]
    assert distance(orc.SimilarityFilter(prior, h=1e-3)(x), np.dstack(slices)) < 1e-14


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 8}, "odd"),
        ({"h": 0}, "h must"),
        ({"space": orc.image_space((4, 4))}, "prior has shape"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(orc.InputError, match=message):
        orc.SimilarityFilter(noisy_prior(), **options)


def test_by_default_a_window_does_not_grow_from_a_blurred_rim_into_an_insert():
    space = orc.image_space((128, 128))
    insert = orc.phantoms.disc(6, value=-0.2, center=(20, 0)).image(space)
    prior = gaussian_filter(orc.phantoms.disc(58).image(space) + insert, 1)
    on_rim = np.hypot(*space.meshgrid) > 54
    options = {"h": 0.03, "window": 21}
    default, paper = (
        (orc.SimilarityFilter(prior, space=space, **options, **more) @ insert)[on_rim]
        for more in ({}, {"min_similar": 200})
    )
    assert np.abs(paper).max() > 0.1
    assert np.abs(default).max() < 0.01
