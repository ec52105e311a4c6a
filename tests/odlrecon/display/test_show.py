import numpy as np
import pytest

import odlrecon as orc
from tests.helpers import small_projector


def pictures(figure):
    return [image for axes in figure.axes for image in axes.images]


def test_a_point_appears_where_it_is():
    space = orc.image_space((20, 30), (2, 1))
    figure = orc.show(
        space.element(orc.phantoms.disc(4, center=(10, 8)).image(space)), window=(0, 1)
    )
    figure.canvas.draw()
    screen = np.asarray(figure.canvas.buffer_rgba())[::-1, :, 0]
    for point, grey in [((10, 8), 255), ((-10, 8), 0), ((10, -8), 0)]:
        column, row = figure.axes[0].transData.transform(point).astype(int)
        assert screen[row, column] == grey


def test_images_share_a_window_and_a_sinogram_has_its_own():
    A = small_projector()
    x = A.domain.one()
    figure = orc.show(x, 3 * x.data, A(x), titles=["a", "b", "c"])
    first, second, data = pictures(figure)
    assert first.get_clim() == second.get_clim() == (1, 3) != data.get_clim()
    assert (data.axes.get_ylabel(), data.axes.get_title()) == ("angle (°)", "c")


def test_a_volume_shows_three_planes():
    shapes = [image.get_array().shape for image in pictures(orc.show(np.ones((4, 5, 6))))]
    assert shapes == [(5, 4), (6, 4), (6, 5)]


def test_bad_input_is_refused():
    with pytest.raises(orc.InputError, match="2-D or 3-D"):
        orc.show(np.ones(4))
    with pytest.raises(orc.InputError, match="window"):
        orc.show(np.ones((4, 4)), window=(2, 1))


def test_hu_differences_and_profiles():
    space = orc.image_space((20, 10), 2)
    ramp = 0.02 * (1 + space.meshgrid[0] * space.meshgrid[1] / 1000)
    figure = orc.show(
        ramp, ramp + 0.001, water=0.02, window="brain", reference=ramp, profile=3, space=space
    )
    first, _, _, difference = pictures(figure)
    assert first.get_clim() == (0, 80)
    np.testing.assert_allclose(difference.get_array(), 50)
    x, values = next(axes for axes in figure.axes if axes.lines).lines[0].get_data()
    np.testing.assert_allclose(values, 3 * x)
