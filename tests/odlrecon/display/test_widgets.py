import io
import sys

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest

import odlrecon as orc
from odlrecon.display import viewer as viewers
from tests.course import execute, tidy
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
    viewer.controls["size"].index = 2
    assert viewer.picture != first
    viewer.controls["size"].index = 0
    assert (viewer.picture, calls) == (first, [2, 4])


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ((1e-2, 1), np.logspace(-2, 0, 9)),
        ((0, 1.0), np.linspace(0, 1, 21)),
        ((1, 4), [1, 2, 3, 4]),
        ((10, 30, 10), [10, 20, 30]),
        ([3, 1, 2], [3, 1, 2]),
        ((0, 359), range(360)),
    ],
)
def test_the_steps_suit_the_range(given, values, drawn):
    options = orc.explore(lambda a: np.eye(2), a=given).controls["a"].options
    assert np.allclose(list(map(float, options)), values, rtol=0.005)


def test_labels_tell_any_values_apart(drawn):
    seen = []
    controls = orc.explore(
        lambda center, image, bound: seen.append(bound) or (image, 3.0),
        center=(295, 296, 0.25),
        image=[np.eye(9), np.eye(8)],
        bound=[None, 1, 2],
    ).controls
    assert controls["center"].options == ("295", "295.2", "295.5", "295.8", "296")
    controls["image"].index, controls["bound"].index = 1, 0
    assert (drawn[-1][0].get_array().shape, seen[-1]) == ((8, 8), None)


def test_a_function_may_draw_by_itself_and_what_goes_wrong_is_shown(drawn, capsys):
    def plot(size=2):
        print("a note", file=sys.stderr)
        plt.imshow(np.eye(size) / {2: 1}[size])
        plt.show()
        return plt.subplots(1, 2)[1]

    mine = plt.figure()
    viewer = orc.explore(plot, size=[2, 3])
    assert [len(images) for images in drawn] == [1, 0] and not mine.axes
    assert plt.imread(io.BytesIO(viewer.picture)).shape[:2] == (4, 2)
    assert capsys.readouterr().out == "a note\n"
    viewer.controls["size"].index = 1
    assert "KeyError" in viewer._status.value


def test_a_doubtful_image_keeps_its_warning(drawn, capsys):
    A = orc.Projector(orc.image_space((8, 8)), orc.parallel_beam(np.arange(12) / 4, 24, 1))
    y = orc.simulate.line_integrals(A, orc.phantoms.disc(9))
    orc.explore(lambda n: orc.cgls(A, y, n_iter=n), n=(3, 5))
    assert "Warning: The data show matter outside" in capsys.readouterr().out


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
        ({"a": (0.01, 0.1, 1)}, "give a list"),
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


def test_the_window_reaches_a_single_bright_voxel(drawn):
    volume = np.zeros((128, 128, 120), np.float32)
    volume[5, 5, 61] = 1000
    assert orc.browse(volume).controls["window"].max == 1000


def test_each_volume_may_have_its_own_window(drawn):
    orc.browse([VOLUME, 1000 * VOLUME], window="each").controls["window"].value = (0, 0.5)
    assert np.allclose([image.get_clim()[1] for image in drawn[-1]], [0.5, 500], rtol=0.03)


def test_a_scan_is_shown_as_projections_and_never_in_hu(drawn):
    geometry = orc.parallel_beam(np.arange(5), (6, 7), 1)
    orc.browse(orc.Scan(data=VOLUME, geometry=geometry, weights=VOLUME**0), water=0.02)
    assert shows(drawn[0][0], VOLUME[..., 3]) and "angle" in drawn[0][0].axes.get_ylabel()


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


@pytest.mark.slow
def test_in_a_kernel_each_cell_leaves_its_own_pictures(tmp_path):
    cells = [
        "import matplotlib.pyplot as plt, odlrecon as orc\n"
        "def line(slope):\n    print('slope', slope)\n    plt.plot([0, slope])\n    plt.show()\n"
        "viewer = orc.explore(line, slope=(1, 3))\nviewer.controls['slope'].index = 2",
        "plt.plot([1, 2]);",
        "plt.plot([1, 2])\norc.explore(line, slope=(1, 3))",
    ]
    path = tmp_path / "lines.ipynb"
    nbformat.write(
        nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells))), path
    )
    outputs = [[output.data for output in cell.outputs] for cell in tidy(execute(path)).cells]
    assert [sum("image/png" in data for data in cell) for cell in outputs] == [1, 1, 2]
    assert outputs[0][-1] == {"text/plain": "slope 3"}
