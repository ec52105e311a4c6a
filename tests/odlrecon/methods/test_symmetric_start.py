import numpy as np
import pytest
from scipy.ndimage import distance_transform_edt

import odlrecon as orc
from odlrecon.studies.limited_angle import DOUBLED, ERASED, paper_projector
from tests.helpers import (
    distance,
    turn,
)

HEAD = orc.phantoms.shepp_logan(200)


def gain(A, y, truth):
    zero, mirrored = (
        orc.metrics.mse(orc.pocs_tv(A, y, x0), truth) for x0 in (None, orc.symmetric_start(A, y))
    )
    return mirrored / zero


@pytest.mark.parametrize(
    ("start", "shift", "coarseness"),
    [pytest.param(0, (0, 0), 1, marks=pytest.mark.slow), (-140, (5, 2), 2)],
)
def test_the_mirrored_start_wins(start, shift, coarseness):
    A = paper_projector(start, coarseness)
    truth = HEAD.moved(shift=shift).image(A.domain)
    assert gain(A, A(truth), truth) < 0.2


@pytest.mark.parametrize(("centre", "before", "after"), [(ERASED, 0, 0.2), (DOUBLED, 0.2, 0)])
def test_the_iterations_undo_what_the_mirror_did_to_a_lesion(centre, before, after):
    A = paper_projector(0, 2)
    plain = HEAD.image(A.domain)
    y = A(plain + orc.phantoms.disc(4, value=0.2, center=centre).image(A.domain))
    site, start = (
        orc.phantoms.disc(2.5, center=ERASED).image(A.domain) > 0.5,
        orc.symmetric_start(A, y),
    )
    assert (start.image - plain)[site].mean() == pytest.approx(before, abs=0.07)
    assert (orc.pocs_tv(A, y, start).image - plain)[site].mean() == pytest.approx(after, abs=0.04)


@pytest.mark.parametrize(("start", "tilt"), [(0, -15), (50, 14), (190, -5), (-120, 0)])
def test_the_axis_is_found_in_noise(start, tilt):
    A, tilt = paper_projector(start, 2), np.deg2rad(tilt)
    exact = orc.simulate.line_integrals(A, 0.05 * HEAD.moved(shift=(6, 0), rotation=tilt))
    found = orc.symmetric_start(A, orc.simulate.transmission(exact, 1e4, seed=0)).parameters
    assert found["axis_tilt"] == pytest.approx(tilt, abs=0.015)
    assert found["axis_offset"] == pytest.approx(6 * np.cos(tilt), abs=0.3)


@pytest.mark.parametrize(
    ("angles", "phantom", "message"),
    [
        (np.deg2rad(np.arange(-60, 61, 2)), HEAD, "centred"),
        (np.deg2rad(np.arange(110, 251, 2)), HEAD, "centred"),
        (turn(70, 140), HEAD + orc.phantoms.disc(30, center=(55, 55)), "not symmetric"),
        (turn(90), HEAD, "no direction"),
    ],
)
def test_where_mirroring_cannot_help_it_warns_and_corrects_the_air(angles, phantom, message):
    A = orc.Projector(
        orc.image_space((96, 96), 2.4),
        orc.fan_beam(angles, 200, 2.6, source_origin=400, source_detector=800),
    )
    y = orc.simulate.line_integrals(A, phantom)
    with pytest.warns(orc.ReconstructionWarning, match=message):
        start = orc.symmetric_start(A, y)
    assert not start.parameters["mirrored"]
    assert distance(start, orc.FilteredBackProjection(A)(y).data * orc.support(A, y)) < 1e-6


def test_a_stack_is_mirrored_slice_by_slice():
    flat = orc.Projector(orc.image_space((64, 64), 3.5), orc.parallel_beam(turn(70, 140), 100, 2.5))
    A = orc.Projector(
        orc.image_space((64, 64, 2), 3.5), orc.parallel_beam(turn(70, 140), (100, 2), (2.5, 3.5))
    )
    ys = [orc.simulate.line_integrals(flat, HEAD.moved(shift=(x, 0))) for x in (-8, 5)]
    start = orc.symmetric_start(A, np.dstack(ys))
    assert start.parameters["axis_offset"] == pytest.approx([-8, 5], abs=0.5)
    assert distance(start, np.dstack([orc.symmetric_start(flat, y) for y in ys])) < 1e-4
    with_air = orc.symmetric_start(A, np.dstack([ys[0], 0 * ys[0]]))  # and with no warning
    assert distance(with_air.image[..., 0], start.image[..., 0]) < 1e-4


@pytest.mark.slow
def test_the_mirrored_start_wins_on_a_real_head(data_folder):
    image = orc.load_image(data_folder / "ct-slices/head.dcm")
    mu, space = orc.from_hu(image, 0.02), orc.image_space((128, 128), 4 * image.space.cell_sides)
    A = orc.Projector(
        space, orc.fan_beam(turn(120, 120), 256, 1.8, source_origin=1066, source_detector=1590)
    )
    y = orc.simulate.transmission(orc.simulate.line_integrals(A, mu), 1e5, seed=0)
    assert gain(A, y, mu.reshape(128, 4, 128, 4).mean(axis=(1, 3))) < 0.95


def test_only_a_part_of_the_rim_is_replaced():
    A = orc.Projector(orc.image_space((64, 64), 3.5), orc.parallel_beam(turn(70, 140), 100, 2.5))
    y = orc.simulate.line_integrals(A, HEAD)
    plain = orc.FilteredBackProjection(A)(y).data * orc.support(A, y)
    changed = np.abs(orc.symmetric_start(A, y, depth=4, n_refine=0).image - plain) > 1e-5
    depth = distance_transform_edt(HEAD.image(A.domain) > 0)
    assert 3 < depth[changed].max() < 6
    assert 0.2 < changed[(depth > 0) & (depth < 3)].mean() < 0.6


@pytest.mark.parametrize("unit", [0.001, 1000])
def test_what_counts_as_symmetric_does_not_depend_on_the_unit(unit):
    A = orc.Projector(
        orc.image_space((64, 64), 3.5 * unit), orc.parallel_beam(turn(70, 140), 100, 2.5 * unit)
    )
    head, bump = (
        orc.phantoms.shepp_logan(200 * unit),
        orc.phantoms.disc(30 * unit, center=(55 * unit, 55 * unit)),
    )
    assert orc.symmetric_start(A, orc.simulate.line_integrals(A, head)).parameters["mirrored"]
    with pytest.warns(orc.ReconstructionWarning, match="not symmetric"):
        orc.symmetric_start(A, orc.simulate.line_integrals(A, head + bump))


PEAR = orc.phantoms.disc(60, center=(-25, 0)) + orc.phantoms.disc(25, center=(65, 0))


def short_arc():
    return orc.Projector(orc.image_space((64, 64), 3.5), orc.parallel_beam(turn(70, 140), 100, 2.5))


@pytest.mark.parametrize("lean", [0, -0.1])
def test_a_horizontal_axis_is_found_if_no_vertical_one_fits(lean):
    A, pear = short_arc(), PEAR.moved(shift=(0, 7), rotation=lean)
    y, truth = orc.simulate.line_integrals(A, pear), pear.image(A.domain)
    start = orc.symmetric_start(A, y)
    assert start.parameters["axis_tilt"] == pytest.approx(np.pi / 2 + lean, abs=0.02)
    assert start.parameters["axis_offset"] == pytest.approx(7 * np.cos(lean), abs=0.5)
    with pytest.warns(orc.ReconstructionWarning, match="15° of vertical. The start"):
        plain = orc.symmetric_start(A, y, axis="vertical")
    assert distance(start, truth) < 0.7 * distance(plain, truth)


def test_a_head_on_its_side_gives_the_same_start_on_its_side():
    A = short_arc()
    turned = orc.Projector(A.domain, orc.parallel_beam(turn(70, 140, 90), 100, 2.5))
    y = orc.simulate.line_integrals(A, HEAD.moved(shift=(6, 0)))
    upright = orc.symmetric_start(A, y)
    assert distance(orc.symmetric_start(turned, y, axis="horizontal"), np.rot90(upright)) < 1e-3
    assert abs(orc.symmetric_start(turned, y).parameters["axis_tilt"]) < 0.1  # an ellipse fits both
    with pytest.raises(orc.InputError, match="horizontal"):
        orc.symmetric_start(A, y, axis="x")


@pytest.mark.slow
def test_a_cone_beam_volume_is_mirrored_slice_by_slice():
    geometry = orc.cone_beam(turn(70, 140), (110, 24), 4.5, source_origin=600, source_detector=1100)
    A, taller = (orc.Projector(orc.image_space((64, 64, n), 3.5), geometry) for n in (12, 20))
    shifts = np.linspace(-9.5, 9.5, 20)  # the head leans along z
    volume = np.dstack([HEAD.moved(shift=(x, 0)).image(short_arc().domain) for x in shifts])
    y, truth = taller @ volume, volume[..., 4:-4]
    start = orc.symmetric_start(A, y)
    assert start.parameters["axis_offset"] == pytest.approx(shifts[4:-4], abs=3.5 / 4)
    unmirrored = orc.symmetric_start(A, y, depth=0, n_refine=0)
    assert distance(start, truth) < 0.7 * distance(unmirrored, truth)
