import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import blobs, distance, hessian_of, random, small_projector


def test_responses_and_variances_are_dense_algebra(short_scan):
    A, w, matrix = short_scan
    v, x = orc.parker_weights(A), blobs().image(A.domain)
    penalty = 2e5 * orc.Roughness(A.domain, orc.Hyperbola(0.003))
    fisher, noise = (matrix.T @ (weights.reshape(-1, 1) * matrix) for weights in (w * v, w * v**2))
    inverse, points, flat = (
        np.linalg.inv(fisher + hessian_of(penalty, x)),
        [(14, 14), (7, 19)],
        [406, 215],
    )
    response = orc.local_impulse_response(A, w * v, penalty, points, image=x, tol=1e-9)
    assert distance(response.image.ravel(), (inverse @ fisher)[:, flat].sum(axis=1)) < 1e-6
    assert response.crc_mismatch()[1] == pytest.approx(abs(response.crc[1] / response.crc[0] - 1))
    variances = orc.voxel_variance(A, w, penalty, points, extra=v, image=x, tol=1e-9)
    np.testing.assert_allclose(variances, np.diag(inverse @ noise @ inverse)[flat], rtol=1e-6)


def test_perturbation_agrees_with_the_linear_form(short_scan):
    A, w, _ = short_scan
    arguments, x = (
        (A, w, 2e5 * orc.Roughness(A.domain), [(14, 14), (7, 19)]),
        blobs().image(A.domain),
    )
    assert (
        distance(
            orc.local_impulse_response(*arguments, image=x, method="perturbation").image,
            orc.local_impulse_response(*arguments).image,
        )
        < 0.01
    )


def test_tv_cannot_be_linearised_without_an_image():
    A = small_projector()
    penalty = orc.Roughness(A.domain) + 5 * orc.TotalVariation(A.domain)
    for measure in (orc.local_impulse_response, orc.voxel_variance):
        with pytest.raises(orc.InputError, match=r"5 TV.*corner.*image="):
            measure(A, 1, penalty, (7, 6))
    assert 0 < orc.local_impulse_response(A, 1, penalty, (7, 6), image=random(A.domain)).crc < 1
