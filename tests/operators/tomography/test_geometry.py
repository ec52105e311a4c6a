import pickle

import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import KINDS, beam, turn


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("angles", [[0.3], [0, 0.1, 2.5], turn(97)])
def test_angles_read_back_exactly(kind, angles):
    geometry = pickle.loads(pickle.dumps(beam(kind, angles)))
    np.testing.assert_array_equal(geometry.angles, angles)


@pytest.mark.parametrize(
    "angles", [np.linspace(0, 180, 150), np.arange(0, 360, 0.5), np.arange(12.0)]
)
def test_degrees_are_warned_of(angles):
    with pytest.warns(orc.ReconstructionWarning, match="degrees") as caught:
        orc.parallel_beam(angles, 8, 1)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "angles", [turn(2000, 1800), np.arange(100) * np.deg2rad(111.246), turn(3)]
)
def test_real_angles_are_not(angles, recwarn):
    orc.parallel_beam(angles, 8, 1)
    assert not recwarn


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: orc.parallel_beam([1, 0], 8, 1), "sort_views"),
        (lambda: orc.parallel_beam([1, 1], 8, 1), "sort_views"),
        (lambda: orc.parallel_beam([], 8, 1), "at least one"),
        (lambda: orc.parallel_beam([0, np.nan], 8, 1), "NaN"),
        (lambda: orc.parallel_beam([0], 8.5, 1), "det_shape"),
        (lambda: orc.parallel_beam([0], 8, -1), "det_spacing"),
        (lambda: orc.fan_beam([0], 8, 1, source_origin=9, source_detector=4), "swapped"),
        (lambda: orc.fan_beam([0], 8, 1, source_origin=None, source_detector=4), "source_origin"),
        (lambda: orc.fan_beam([0], 99, 1, source_origin=4, source_detector=9, curved=True), "90°"),
        (lambda: orc.image_space(64), "such as"),
        (lambda: orc.image_space((4, 4), (1, 2, 3)), "spacing"),
        (lambda: orc.image_space((4, 4), dtype=int), "float32"),
        (lambda: orc.sort_views(np.ones((4, 3)), [0, 1, 2]), "3 angles"),
    ],
)
def test_bad_values_are_named(build, message):
    with pytest.raises(orc.InputError, match=message):
        build()


@pytest.mark.parametrize(("views", "arc"), [(150, 180), (75, 180), (300, 360)])
def test_degrees_that_are_close_to_a_golden_step(views, arc):
    with pytest.warns(orc.ReconstructionWarning, match="degrees"):
        orc.parallel_beam(np.linspace(0, arc, views, endpoint=False), 8, 1)
    assert orc.parallel_beam(np.deg2rad(137.5 * np.arange(views)), 8, 1).angles.size == views


def test_a_number_of_views_in_place_of_the_angles():
    with pytest.warns(orc.ReconstructionWarning, match="one view, at 30 radians"):
        orc.parallel_beam(30, 8, 1)
    assert orc.parallel_beam(1.5, 8, 1).angles.tolist() == [1.5]
