import numpy as np
import odl
import pytest
from odl.applications import tomo

import odlrecon as orc
from tests.helpers import (
    KINDS,
    beam,
    blobs,
    distance,
    gaussian,
    gaussian_integrals,
    rays_by_odl,
    turn,
)

SPACE = orc.image_space((80, 96), (1, 0.8))
DISC = orc.phantoms.disc(30, value=0.02, center=(3, -2))
INSIDE = orc.phantoms.disc(26, center=(3, -2)).image(SPACE) == 1
kinds = pytest.mark.parametrize("kind", KINDS)


def reconstruct(geometry, phantom=DISC, space=SPACE, **options):
    A = orc.Projector(space, geometry)
    return orc.fbp(A, orc.simulate.line_integrals(A, phantom), **options).image


def assert_flat(image):
    assert np.abs(image[INSIDE] / 0.02 - 1).max() < 0.01


@kinds
@pytest.mark.parametrize("degrees", [360, 250, 215, 500])
def test_a_disc_is_flat_on_full_short_and_long_scans(kind, degrees):
    assert_flat(reconstruct(beam(kind, turn(240, degrees, start=100))))


@pytest.mark.parametrize(
    "geometry",
    [
        *(beam(kind, turn(200, 230), 240, 0.4, 1.3) for kind in KINDS),
        beam("curved", turn(200), 80, 1.2),
        tomo.FanBeamGeometry(
            odl.uniform_partition(0, 4.2, 200),
            odl.uniform_partition(-70, 80, 200),
            150,
            75,
            src_to_det_init=(1.0, 1.0),
            det_axis_init=(-1, 1),
            translation=(4, -3),
        ),
    ],
)
def test_a_blob_comes_back_in_place(geometry):
    y = gaussian_integrals(*rays_by_odl(geometry), (14, -9), 6)
    image = orc.FilteredBackProjection(orc.Projector(SPACE, geometry))(y).data
    assert np.abs(image - gaussian(SPACE, (14, -9), 6)).max() < 0.015


def test_filters_keep_the_value_and_lower_the_noise_in_order():
    A = orc.Projector(SPACE, beam("flat", turn(180)))
    noise, levels = np.random.default_rng(0).normal(size=A.range.shape), []
    for name in ("ram-lak", "shepp-logan", "hamming", "hann"):
        assert_flat(reconstruct(A.geometry, filter=name))
        levels.append(orc.FilteredBackProjection(A, filter=name)(noise).data.std())
    assert np.all(np.diff(levels) < 0)
    with pytest.raises(orc.InputError, match="ram-lak, shepp-logan"):
        orc.fbp(A, 0 * noise, filter="ramp")


@kinds
@pytest.mark.parametrize("offset", [0.25, 24, -24])
def test_an_offset_detector_leaves_no_ring(kind, offset):
    assert_flat(reconstruct(beam(kind, turn(240), offset=offset)))


@kinds
def test_an_offset_detector_on_a_short_scan_is_refused(kind):
    with pytest.raises(orc.InputError, match="full 360"):
        reconstruct(beam(kind, turn(100, 230), offset=24))


def test_truncation_and_a_short_arc_are_warned_of():
    with pytest.warns(orc.ReconstructionWarning, match="truncated"):
        reconstruct(beam("flat", turn(60), 40))
    with pytest.warns(orc.ReconstructionWarning, match="only 90°"):
        reconstruct(beam("flat", turn(60, 90)))


def test_uneven_angles_are_weighted():
    uneven = np.r_[turn(120, 90), turn(30, 90, start=90)]
    even = reconstruct(beam("parallel", turn(150, 180)), blobs())
    assert distance(reconstruct(beam("parallel", uneven), blobs())[INSIDE], even[INSIDE]) < 0.015


@kinds
@pytest.mark.parametrize(
    ("angles", "tol"),
    [
        (-turn(180), 1e-4),
        (np.r_[turn(180), turn(180)[:50]], 1e-4),
        (np.linspace(0, 2 * np.pi, 181), 1e-4),
        (np.arange(233) * np.pi * (3 - 5**0.5), 0.01),
    ],
    ids=["clockwise", "repeated", "0 and 360", "golden"],
)
def test_any_order_of_views_gives_the_clean_image(kind, angles, tol):
    distinct, which = np.unique(angles, return_inverse=True)
    views = orc.simulate.line_integrals(orc.Projector(SPACE, beam(kind, distinct)), blobs())
    data, angles = orc.sort_views(views[which], angles)
    image = orc.fbp(orc.Projector(SPACE, beam(kind, angles)), data).image
    assert distance(image[INSIDE], reconstruct(beam(kind, turn(180)), blobs())[INSIDE]) < tol


def test_a_short_scan_may_straddle_zero():
    assert_flat(reconstruct(beam("flat", np.sort(turn(200, 230, start=-100) % (2 * np.pi)))))


@pytest.mark.parametrize("rows", [2, 16])
def test_a_stack_is_reconstructed_slice_by_slice(rows):
    flat = orc.Projector(SPACE, beam("parallel", turn(60, 180)))
    y, scale = orc.simulate.line_integrals(flat, blobs()), 1 + np.arange(rows)
    space = orc.image_space((80, 96, rows), (1, 0.8, 3))
    A = orc.Projector(space, orc.parallel_beam(turn(60, 180), (96, rows), (1, 3)))
    assert (
        distance(orc.fbp(A, y[..., None] * scale), orc.fbp(flat, y).image[..., None] * scale) < 1e-5
    )


def test_rays_of_zero_weight_are_filled_in():
    A = orc.Projector(SPACE, beam("flat", turn(180)))
    y, weights = orc.simulate.line_integrals(A, DISC), np.ones(A.range.shape)
    y[:, 40], weights[:, 40] = np.nan, 0
    assert np.abs(orc.fbp(A, y, weights=weights).image[INSIDE] / 0.02 - 1).max() < 0.03


def test_a_tilted_detector_is_refused():
    cells = odl.uniform_partition(-70, 70, 100)
    geometry = tomo.FanBeamGeometry(
        odl.uniform_partition(0, 6, 9), cells, 150, 75, det_axis_init=(1, 0.2)
    )
    with pytest.raises(orc.InputError, match="plain circular scan"):
        reconstruct(geometry)
