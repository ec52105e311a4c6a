"""Every method gives the true values, whatever the scan, the grid, the weights and the spelling."""

import numpy as np
import odl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import maximum_filter, minimum_filter

import odlrecon as orc
from tests.helpers import turn

FAN = {"source_origin": 90, "source_detector": 135}
GEOMETRIES = {
    "parallel": lambda: orc.parallel_beam(turn(48, 180), 44, 1, det_offset=0.3),
    "fan": lambda: orc.fan_beam(turn(64), 44, 1.5, **FAN),
    "curved": lambda: orc.fan_beam(turn(64, start=11), 44, 1.5, curved=True, **FAN),
    "offset": lambda: orc.fan_beam(turn(96), 32, 1.5, det_offset=10, **FAN),
    "stack": lambda: orc.parallel_beam(turn(48, 180), (44, 5), 1),
    "cone": lambda: orc.cone_beam(turn(48), (44, 6), 1.5, **FAN),
    "helix": lambda: orc.cone_beam(turn(96, 720, -360), (44, 6), 1.5, pitch=4, **FAN),
}


def holes(kind, shape, rng):
    weights = rng.uniform(0.5, 1, shape)
    if kind == "every other view":
        weights[1::2] = 0
    elif kind == "random views":
        weights[rng.random(shape[0]) < 0.4] = 0
    elif kind == "random rays":
        weights[rng.random(shape) < 0.25] = 0
    elif kind == "columns":
        weights[:, [0, 13]] = 0
    return weights


def rewritten(kind, A, y, weights):
    """The operator, data and weights of the same problem."""
    if kind == "A @ I":
        return A @ odl.IdentityOperator(A.domain), y, weights
    if kind == "scaled":
        return 1000 * A, 1000 * y, weights / 1e6
    if kind == "sum":
        return 0.25 * A + 0.75 * A, y, weights
    if kind == "mask":
        mask = (weights > 0).astype(y.dtype)
        return odl.MultiplyOperator(A.range.element(mask)) @ A, mask * y, None
    return A, y, weights


@st.composite
def problems(draw, geometries):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    geometry = GEOMETRIES[draw(st.sampled_from(geometries))]()
    sides = np.array([draw(st.sampled_from([1.0, 1.3])), 1.2, draw(st.sampled_from([0.7, 1.0]))])
    width = draw(st.sampled_from([40, 28, 16]))  # the object is about 34 wide, and endless along z
    counts = np.ceil(np.array([width, width, 4]) / sides).astype(int)[: geometry.ndim]
    centre = np.append(rng.uniform(-1, 1, 2), 0)[: geometry.ndim]
    half = counts * sides[: geometry.ndim] / 2
    space = odl.uniform_discr(centre - half, centre + half, counts.tolist(), dtype="float32")
    phantom = orc.phantoms.ellipse((17, 15), value=0.02, rotation=rng.uniform(0, 3))
    phantom += orc.phantoms.disc(4, value=0.01, center=rng.uniform(-9, 9, 2))
    A = orc.Projector(space, geometry)
    kind = draw(
        st.sampled_from(["none", "every other view", "random views", "random rays", "columns"])
    )
    weights = holes(kind, A.range.shape, rng)
    spelling = draw(st.sampled_from(["A", "A @ I", "scaled", "sum", "mask"]))
    return A, phantom, weights, spelling, rng


def check(A, phantom, weights, spelling, rng):
    exact, truth = orc.simulate.line_integrals(A, phantom), phantom.image(A.domain)
    y = orc.simulate.transmission(exact, 1e5, seed=rng)
    y[weights == 0] = 7  # whatever a ray of no weight holds must not matter
    B, y, w = rewritten(spelling, A, y, weights)
    usable = weights > 0
    counts = orc.simulate.emission(2000 * exact, seed=rng) * usable
    masked = odl.MultiplyOperator(A.range.element(usable.astype("float32"))) @ A
    images = {
        "tv": orc.tv(B, y, weights=w, n_iter=40),
        "pwls": orc.pwls(B, y, w),
        "pocs_tv": orc.pocs_tv(B, y, weights=w, n_iter=15, order="spread"),
        "spir": orc.spir(B, y, 3 * truth + 1, weights=w, n_iter=40),
        "piccs": orc.piccs(B, y, 0.9 * truth, weights=w, n_iter=40),
        "em_tv": orc.em_tv(masked, counts, prefilter=None, n_iter=12).image / 2000,
    }
    flat = (truth > 0) & (maximum_filter(truth, 5) - minimum_filter(truth, 5) < 1e-5)
    for name, result in images.items():
        image = np.asarray(result)
        slices = np.atleast_3d(image * flat).sum((0, 1)) / np.atleast_3d(truth * flat).sum((0, 1))
        np.testing.assert_allclose(slices, 1, atol=0.03, err_msg=name)
        assert image.max() < 1.7 * 0.03, name  # so no border is bright


@settings(max_examples=4)
@given(problems(["parallel", "fan", "curved", "offset", "stack", "cone"]))
def test_every_method_gives_the_true_values(problem):
    check(*problem)


@pytest.mark.slow
@settings(max_examples=40)
@given(problems(list(GEOMETRIES)))
def test_every_method_gives_the_true_values_in_many_more_cases(problem):
    check(*problem)
