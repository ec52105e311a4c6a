import warnings

import numpy as np
import odl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from odl.applications import tomo

import odlrecon as orc
from tests.helpers import beam, distance, gaussian, gaussian_integrals, random, turn

DISTANCES = {"source_origin": 150, "source_detector": 240}


def cone_rays(angles, shape, spacing, offset, curved, pitch):
    """Sources and unit directions, written out from the conventions."""
    u, v = (
        s * (np.arange(n) - (n - 1) / 2) + o for n, s, o in zip(shape, spacing, offset, strict=True)
    )
    across, ahead = (240 * np.sin(u / 240), 240 * np.cos(u / 240)) if curved else (u, 240 + 0 * u)
    cos, sin = np.cos(angles)[:, None, None], np.sin(angles)[:, None, None]
    across, ahead = across[:, None], ahead[:, None]
    directions = np.stack(
        np.broadcast_arrays(across * cos - ahead * sin, across * sin + ahead * cos, v), -1
    )
    sources = np.stack([150 * sin, -150 * cos, pitch * angles[:, None, None] / (2 * np.pi)], -1)
    return sources, directions / np.linalg.norm(directions, axis=-1, keepdims=True)


@pytest.mark.parametrize("pitch", [0, 14])
@pytest.mark.parametrize("curved", [False, True])
def test_blobs_match_their_closed_form(curved, pitch):
    angles, detector = turn(13, 700, -300), ((90, 70), (1.4, 1.6), (3, 12))
    space = odl.uniform_discr([-20, -40, -18], [40, 24, 42], (75, 64, 86), dtype="float32")
    geometry = orc.cone_beam(
        angles, *detector[:2], det_offset=detector[2], curved=curved, pitch=pitch, **DISTANCES
    )
    expected = gaussian_integrals(*cone_rays(angles, *detector, curved, pitch), (10, -8, 12), 7)
    found = orc.Projector(space, geometry)(gaussian(space, (10, -8, 12), 7)).data
    assert np.abs(found - expected).max() < 0.01 * expected.max()


def test_exact_integrals_agree_with_the_projector():
    body = orc.phantoms.ellipse(
        (25, 15, 12), center=(3, 0, 4), rotation=0.5
    ) + orc.phantoms.cylinder((6, 9, 8), center=(-9, 2, -6))
    for geometry in (
        orc.cone_beam(turn(5), (40, 30), 2.5, pitch=9, **DISTANCES),
        orc.parallel_beam(turn(5), (40, 30), 1.6),
    ):
        A = orc.Projector(orc.image_space((128, 128, 80), 0.5), geometry)
        assert (
            distance(A(body.image(A.domain)), orc.simulate.line_integrals(A, body, oversample=5))
            < 0.01
        )


@given(
    shape=st.tuples(*[st.integers(1, 20)] * 3),
    voxel=st.tuples(*[st.floats(0.2, 4)] * 3),
    cells=st.tuples(*[st.integers(1, 20)] * 2),
    spacing=st.tuples(*[st.floats(0.2, 6)] * 2),
    offset=st.tuples(*[st.floats(-9, 9)] * 2),
    angles=st.sets(st.integers(0, 24), min_size=1, max_size=3),
    curved=st.booleans(),
    pitch=st.sampled_from([0, -7]),
)
def test_the_kernels_equal_the_matrix(shape, voxel, cells, spacing, offset, angles, curved, pitch):
    with warnings.catch_warnings(action="ignore"):  # the beam may miss the grid
        geometry = orc.cone_beam(
            np.pi / 12 * np.array(sorted(angles)),
            cells,
            spacing,
            det_offset=offset,
            curved=curved,
            pitch=pitch,
            **DISTANCES,
        )
        A = orc.Projector(orc.image_space(shape, voxel, dtype="float64"), geometry)
    matrix, x, y = A.matrix(), random(A.domain), random(A.range)
    np.testing.assert_allclose(A(x).data.ravel(), matrix @ x.ravel(), atol=1e-9)
    np.testing.assert_allclose(orc.transpose(A)(y).data.ravel(), matrix.T @ y.ravel(), atol=1e-9)
    np.testing.assert_allclose(
        A._transpose_squared(y).ravel(), matrix.power(2).T @ y.ravel(), atol=1e-9
    )


@pytest.mark.parametrize("kind", ["flat", "curved"])
def test_one_slice_agrees_with_the_fan(kind):
    fan = orc.Projector(orc.image_space((33, 29), 1.5), beam(kind, turn(11), 61))
    geometry = orc.cone_beam(
        turn(11),
        (61, 1),
        (1.5, 0.5),
        source_origin=150,
        source_detector=225,
        curved=kind == "curved",
    )
    x = random(fan.domain)
    assert (
        distance(
            orc.Projector(orc.image_space((33, 29, 1), 1.5), geometry)(x[..., None]).data[..., 0],
            fan(x),
        )
        < 1e-6
    )


@pytest.mark.parametrize("degrees", [360, 225])
@pytest.mark.parametrize("curved", [False, True])
def test_fdk(curved, degrees):
    space = orc.image_space((48, 40, 20), (1.4, 1.7, 2))
    A = orc.Projector(
        space,
        orc.cone_beam(
            turn(120, degrees),
            (80, 40),
            (1.6, 1.5),
            curved=curved,
            det_offset=(0.4, 1),
            **DISTANCES,
        ),
    )
    rod = orc.phantoms.disc(
        26, value=0.02, center=(3, -2)
    )  # FDK is exact for what is constant in z
    image = orc.fbp(A, orc.simulate.line_integrals(A, rod)).image
    assert (
        np.abs(image[orc.phantoms.disc(21, center=(3, -2)).image(space) == 1] / 0.02 - 1).max()
        < 0.02
    )
    blob = gaussian(space, (8, -5, 4), 5)
    assert np.abs(orc.fbp(A, A(blob)).image - blob).max() < 0.08


def test_methods_work_in_3d_and_on_a_helix():
    space = orc.image_space((24, 24, 14), 2.5)
    geometry = orc.cone_beam(turn(90, 1080, -540), (40, 10), 3, pitch=16, **DISTANCES)
    A, truth = (
        orc.Projector(space, geometry),
        orc.phantoms.ellipse((22, 18, 12), value=0.02).image(space),
    )
    y = A(truth)
    for result in (
        orc.tv(A, y),
        orc.pocs_tv(A, y, n_iter=20),
        orc.spir(A, y, 2 * truth),
        orc.piccs(A, y, 0.9 * truth),
        orc.pwls(A, y, 1, 1.0),
        orc.em_tv(A, y, prefilter=None),
    ):
        assert distance(result, truth) < 0.15
    with pytest.raises(orc.InputError, match="helical"):
        orc.fbp(A, y)


def test_what_is_not_modelled_is_refused_and_a_helix_is_not_degrees():
    views, cells = (
        odl.uniform_partition(0, 6, 4),
        odl.uniform_partition([-0.2, -0.2], [0.2, 0.2], (4, 4)),
    )
    for curvature, message in [((90, 90), "spherical"), ((50, None), "not centred")]:
        with pytest.raises(orc.InputError, match=message):
            orc.Projector(
                orc.image_space((4, 4, 4)), tomo.ConeBeamGeometry(views, cells, 60, 30, curvature)
            )
    assert len(orc.cone_beam(turn(400, 3600), (4, 4), 1, pitch=5, **DISTANCES).angles) == 400
    with pytest.warns(orc.ReconstructionWarning, match="outside the beam"):
        orc.Projector(
            orc.image_space((4, 4, 4)),
            orc.cone_beam([0], (9, 4), 1, det_offset=(0, 50), **DISTANCES),
        )
