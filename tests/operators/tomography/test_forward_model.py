"""Every spelling of an operator is the same scan, and gets the same defaults."""

import numpy as np
import odl
import pytest
from scipy.ndimage import gaussian_filter1d

import odlrecon as orc
from tests.helpers import beam, blobs, distance, turn

A = orc.Projector(orc.image_space((32, 32), 2.4), beam("flat", turn(40), 52, 2))
Y = orc.simulate.transmission(orc.simulate.line_integrals(A, blobs()), 1e4, seed=0)
IDENTITY = odl.IdentityOperator(A.domain)
MASK = np.ones(Y.shape, "float32")
MASK[::3], MASK[:, 20] = 0, 0


def masking(y):
    return MASK * y


SPELLINGS = {
    "A @ I": (A @ IDENTITY, 1),
    "I @ A": (odl.IdentityOperator(A.range) @ A, 1),
    "1.0 * A @ I": (1.0 * A @ IDENTITY, 1),
    "a sum": (1.5 * A - 0.5 * A, 1),
    "ones on the image": (A @ A.domain.one(), 1),
    "times 1000": (1000 * A, 1000),
    "times 1000 on the right": (A @ (1000 * IDENTITY), 1000),
}
MASKED = {
    "MultiplyOperator": odl.MultiplyOperator(A.range.element(MASK)) @ A,
    "an element": A.range.element(MASK) @ A @ IDENTITY,
    "a user's operator": orc.linear_operator(A.range, A.range, masking, masking) @ A,
}
METHODS = {
    "fbp": lambda A, y, w: orc.fbp(A, y, weights=w),
    "tv": lambda A, y, w: orc.tv(A, y, weights=w),
    "pwls": lambda A, y, w: orc.pwls(A, y, w),
    "pwls for noise": lambda A, y, w: orc.pwls(A, y, w, design="variance"),
    "pocs_tv": lambda A, y, w: orc.pocs_tv(A, y, weights=w, n_iter=3, eps=1e-6),
    "piccs": lambda A, y, w: orc.piccs(A, y, blobs().image(A.domain), weights=w),
}


@pytest.mark.parametrize("method", METHODS)
def test_a_method_gives_the_same_picture(method):
    solve = METHODS[method]
    plain, weighted = solve(A, Y, None), solve(A, Y, MASK)
    for name, (B, factor) in SPELLINGS.items():
        assert distance(solve(B, factor * Y, None), plain) < 0.005, name
    for name, B in MASKED.items():
        assert distance(solve(B, MASK * Y, None), weighted) < 0.005, name


@pytest.mark.parametrize("method", METHODS)
def test_views_of_zero_weight_are_as_good_as_dropped(method):
    used = np.arange(40) % 2 == 0
    dropped = METHODS[method](A.subset(used), Y[used], None)
    assert distance(METHODS[method](A, Y, used[:, None]), dropped) < 0.01


def test_an_operator_that_hides_its_geometry_gets_about_the_same_weight():
    hidden = orc.linear_operator(A.domain, A.range, A, orc.transpose(A))
    weights = [orc.tv(B, Y, n_iter=1).parameters["weight"] for B in (A, hidden)]
    assert weights[1] == pytest.approx(weights[0], rel=0.15)


@pytest.mark.parametrize("B", [*MASKED.values(), 3 * A @ IDENTITY])
def test_the_other_tools_look_through_an_expression(B):
    gains = B(A.domain.one()).data / np.maximum(A(A.domain.one()).data, 1e-9)
    y = orc.simulate.line_integrals(A, blobs())
    np.testing.assert_allclose(orc.simulate.line_integrals(B, blobs()), gains * y, atol=1e-5)
    assert distance(orc.r_reg(B, 1), orc.r_reg(A, gains**2)) < 1e-4
    assert np.mean(orc.support(B, gains * y) != orc.support(A, y)) < 0.02
    expected = orc.FilteredBackProjection(A)(y * (gains > 0))
    assert distance(orc.FilteredBackProjection(B)(gains * y), expected) < 1e-4


def test_the_order_of_the_terms_does_not_change_the_predicted_noise():
    space = odl.rn((20, 20))
    data = orc.LeastSquares(3 * odl.IdentityOperator(space), space.zero())
    for penalty in (
        0.5 * odl.functionals.L2NormSquared(space),
        orc.LeastSquares(odl.IdentityOperator(space), space.one()),
    ):
        for f in (data + penalty, penalty + data):
            std = orc.predict_noise(f, space.zero(), variance=1, seed=0).std
            assert np.sqrt(np.mean(std**2)) == pytest.approx(3 / (9 + 1), rel=0.03)
    with pytest.raises(orc.InputError, match="exactly one data term"):
        orc.predict_noise(data + 2 * data, space.zero(), variance=1)


def test_the_predicted_noise_does_not_depend_on_a_factor():
    R = 50 * orc.Roughness(A.domain)
    plain, scaled = (
        orc.predict_noise(
            orc.LeastSquares(c * A, c * Y, c**-2) + R, A.domain.zero(), 1e4, n=2, seed=0
        )
        for c in (1, 10)
    )
    assert distance(scaled.std, plain.std) < 1e-3


def on(space, function, transpose):
    return orc.linear_operator(space, space, function, transpose)


def test_a_shift_is_not_taken_for_a_mask():
    shift = on(A.range, lambda y: np.roll(y, 6, 1), lambda y: np.roll(y, -6, 1))
    result = orc.tv(shift @ A, shift(Y))
    assert result.parameters["enclosing_shape"] is None
    assert distance(result, orc.tv(A, Y)) < 0.02


@pytest.mark.parametrize(
    "B",
    [
        A @ on(A.domain, np.flipud, np.flipud),
        A @ A.domain.element(lambda x: 2 + x[0] / 40),
        on(A.range, *[lambda y: gaussian_filter1d(y, 1, axis=1, mode="constant")] * 2) @ A,
    ],
)
def test_fbp_refuses_what_it_cannot_undo(B):
    with pytest.raises(orc.InputError, match=r"know its geometry|can undo"):
        orc.fbp(B, Y)


def test_a_slight_blur_is_looked_through():
    blur = on(A.range, *[lambda y: gaussian_filter1d(y, 1, axis=1, mode="constant")] * 2)
    zoom = orc.Projector(orc.image_space((12, 12), 2.4), A.geometry)
    result = orc.tv(blur @ zoom, blur(orc.simulate.line_integrals(A, blobs())))
    assert result.image.mean() == pytest.approx(blobs().image(zoom.domain).mean(), rel=0.03)


def test_masked_views_are_as_good_as_dropped_in_em_tv():
    counts = orc.simulate.emission(100 * orc.simulate.line_integrals(A, blobs()), seed=0)
    used = np.arange(40) % 4 == 0
    mask = A.range.element(np.broadcast_to(used[:, None], Y.shape).astype("float32"))
    masked = orc.em_tv(mask @ A, mask.data * counts)
    assert distance(masked, orc.em_tv(A.subset(used), counts[used])) < 1e-3


@pytest.mark.parametrize("hidden", [False, True])
def test_a_dim_voxel_deep_in_a_body_is_not_taken_for_a_grazed_one(hidden):
    body, lesion = orc.phantoms.disc(30).image(A.domain), orc.phantoms.disc(4).image(A.domain)
    B = A.range.element(np.exp(-0.06 * A(body).data)) @ A
    if hidden:
        B = orc.linear_operator(A.domain, A.range, B, orc.transpose(B))
    image = orc.mlem(orc.PoissonLikelihood(B, B(body + 4 * lesion)), n_iter=200).image
    assert image[15:17, 15:17].mean() == pytest.approx(5, rel=0.1)
