import io
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import odlrecon as orc
from odlrecon.display import viewer as viewers
from tests.helpers import distance


@pytest.fixture
def drawn(monkeypatch):
    """The images in each picture that is made, as Matplotlib holds them. No PNG is rendered."""
    pictures, blank = [], io.BytesIO()
    plt.imsave(blank, np.eye(2))

    def keep(figure):
        pictures.append([image for axes in figure.axes for image in axes.images])
        return blank.getvalue()

    monkeypatch.setattr(viewers, "to_png", keep)
    return pictures


def test_a_slider_redraws_and_each_picture_is_made_once():
    calls = []

    def image(size=2):
        calls.append(size)
        return np.eye(size)

    viewer = orc.explore(image, size=(2, 5))
    first = viewer.picture
    viewer.controls["size"].value = 4
    assert viewer.picture != first
    viewer.controls["size"].value = 2
    assert (viewer.picture, calls) == (first, [2, 4])


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ((1e-2, 1), np.logspace(-2, 0, 9)),
        ((0, 1.0), np.linspace(0, 1, 21)),
        ((1, 4), [1, 2, 3, 4]),
        ((10, 30, 10), [10, 20, 30]),
        ([3, 1, 2], [3, 1, 2]),
    ],
)
def test_the_steps_suit_the_range(given, values, drawn):
    options = orc.explore(lambda a: np.eye(2), a=given).controls["a"].options
    assert np.allclose([value for _, value in options], values)


def test_a_function_may_draw_by_itself_and_what_goes_wrong_is_shown(drawn):
    def plot(size=2):
        print(f"size <{size}>")
        plt.imshow(np.eye(size) / {2: 1}[size])

    viewer = orc.explore(plot, size=[2, 3])
    assert drawn[0][0].get_array().shape == (2, 2)
    assert viewer._status.value == "size &lt;2&gt;"
    viewer.controls["size"].value = 3
    assert "KeyError" in viewer._status.value


def test_without_ipywidgets_the_picture_remains(monkeypatch):
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    viewer = orc.explore(lambda a: {"eye": np.eye(a)}, a=(2, 3))
    assert (viewer.controls, viewer.picture[1:4]) == ({}, b"PNG")


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ({}, "a range"),
        ({"b": (0, 1)}, "do not fit"),
        ({"a": (1, 0)}, "must rise"),
        ({"a": 3}, "low"),
    ],
)
def test_bad_ranges(ranges, message):
    with pytest.raises(orc.InputError, match=message):
        orc.explore(lambda a: np.eye(2), **ranges)


VOLUME = np.random.default_rng(0).random((5, 6, 7))


def shows(image, plane):
    return distance(np.sort(np.ravel(image.get_array())), np.sort(plane.ravel())) < 1e-6


def test_the_controls_choose_the_slice_the_plane_and_the_window(drawn):
    controls = orc.browse(VOLUME, 2 * VOLUME).controls
    controls["slice"].value = 6
    assert shows(drawn[-1][0], VOLUME[..., 6]) and shows(drawn[-1][1], 2 * VOLUME[..., 6])
    controls["plane"].index = 2
    assert controls["slice"].max == 4 and shows(drawn[-1][0], VOLUME[2])
    controls["window"].value = (0.25, 0.5)
    assert [image.get_clim() for image in drawn[-1]] == 2 * [(0.25, 0.5)]


def test_the_options_of_browse(drawn):
    orc.browse(VOLUME, titles=["mine"], axis=1, window="lung", water=0.5, cmap="magma")
    (image,) = drawn[0]
    assert shows(image, 2000 * VOLUME[:, 3] - 1000)
    assert (image.axes.get_title(), image.get_cmap().name) == ("mine", "magma")
    assert image.get_clim()[0] < -1000


def test_volumes_on_different_grids_are_linked_by_their_coordinates(drawn):
    grids = orc.image_space((4, 4, 15), 1), orc.image_space((4, 4, 3), 3)
    controls = orc.browse(*(grid.element(lambda x: x[2] + 0 * x[0]) for grid in grids)).controls
    controls["slice"].value = 10
    assert [image.get_array().mean() for image in drawn[-1]] == [3, 3]
    controls["slice"].value = 14
    assert [image.get_visible() for image in drawn[-1]] == [True, False]


@pytest.mark.parametrize(
    ("volume", "options", "message"),
    [
        (np.eye(3), {}, "use show"),
        (VOLUME, {"axis": 3}, "axis"),
        (VOLUME, {"titles": ["a", "b"]}, "titles"),
    ],
)
def test_bad_volumes(volume, options, message):
    with pytest.raises(orc.InputError, match=message):
        orc.browse(volume, **options)
