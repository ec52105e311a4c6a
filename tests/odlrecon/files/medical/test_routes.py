"""A marker keeps its place in the patient, whichever files it passes through. nibabel is the judge."""

import itertools
from pathlib import Path

import matplotlib.pyplot as plt
import nibabel
import numpy as np
import odl
import pytest
from pydicom.uid import generate_uid

import odlrecon as orc
from tests.helpers import distance, random
from tests.patient_files import (
    LYING,
    MARKER,
    MIDDLE,
    hot_spot,
    marker,
    marker_frames,
    slice_points,
    write_ct,
    write_enhanced_ct,
    write_nm_volume,
    write_projections,
)

pytestmark = pytest.mark.usefixtures("scratch")
PEAK = (126, 154)


def saved_at(image):
    return hot_spot(orc.save("out.nii", image, overwrite=True))


def assert_in_place(image, expected=MARKER):
    assert np.abs(saved_at(image) - expected).max() < 0.5  # mm, which is an eighth of a voxel


def ct(lying="HFS", **grid):
    points = slice_points(lying, **grid)
    return orc.load_image(write_ct(generate_uid(), points, marker(points)))


def reconstructed(path, **options):
    scan = orc.load(path, **options)
    return orc.mlem(orc.PoissonLikelihood(scan.projector(), scan.data), n_iter=4, n_subsets=3)


def spect(starts=(50, 230), step=15, **options):
    frames = marker_frames(np.add.outer(starts, step * np.arange(24 // len(starts))).ravel())
    return write_projections("nm.dcm", {PEAK: frames}, starts, step, 4, **options)


@pytest.mark.parametrize(
    ("lying", "write"),
    [
        *itertools.product(LYING, [write_ct, write_enhanced_ct]),
        *((lying, write_nm_volume) for lying in LYING if lying != "tilted"),
    ],
)
def test_a_dicom_image(lying, write):
    points = slice_points(lying)
    image = orc.load_image(write("image", points, marker(points)))
    assert_in_place(image)
    assert_in_place(orc.load_image(orc.save("between.nii.gz", image)))
    assert_in_place(orc.load_image(orc.save("between.tif", image)))
    if lying != "oblique":
        weights = np.maximum(image.data, 0) ** 2
        found = [np.sum(weights * x) / weights.sum() for x in image.space.meshgrid]
        assert found == pytest.approx([31, 23, 33], abs=0.5)  # left, front, head of its middle


@pytest.mark.slow
@pytest.mark.parametrize("source", LYING)
@pytest.mark.parametrize("target", ["FFS", "sagittal", "oblique"])
def test_from_one_grid_to_another(source, target):
    image = ct(source)
    like = ct(target, shape=(24, 22, 40), steps=(6, 5.5, 3), middle=np.add(MIDDLE, (11, -3, 4)))
    moved = orc.resample(image, orc.load_image(orc.save("like.nii", like)))
    assert_in_place(moved)
    totals = [np.maximum(x.data, 0).sum() * x.space.cell_volume for x in (image, moved)]
    assert totals[1] == pytest.approx(totals[0], rel=0.03)


@pytest.mark.parametrize("step", [15, -15])
@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("position", ["corner", "axis", "face", "table"])
def test_dicom_projections(step, turned, position):
    result = reconstructed(
        spect(
            step=step,
            turned=turned,
            position=position,
            Manufacturer="SIEMENS" if position == "corner" else "",
        )
    )
    assert_in_place(result)
    assert_in_place(orc.resample(result, ct("HFP")))
    assert_in_place(orc.resample(ct("FFS"), result))


def test_some_rows_keep_their_height():
    assert_in_place(reconstructed(spect(), rows=slice(1, 14)))
    one_row = reconstructed("nm.dcm", rows=5)
    assert nibabel.load(orc.save("row.nii", one_row)).affine[2, 3] == MIDDLE[2] + 26
    cut = orc.resample(ct(), one_row).data
    assert distance(cut / cut.sum(), one_row.image / one_row.image.sum()) < 0.2


def test_each_head_has_its_own_centre_of_rotation():
    frames = np.r_[marker_frames(15 * np.arange(12)), marker_frames(180 + 15 * np.arange(12), 8)]
    head = {"CenterOfRotationOffset": 8}
    options = {"position": None, "head": head}
    result = reconstructed(write_projections("a.dcm", {PEAK: frames}, (0, 180), 15, 4, **options))
    assert_in_place(result, MARKER - MIDDLE)
    write_projections("b.dcm", {PEAK: frames}, (0, 180), 15, 4, CorrectedImage="COR", **options)
    assert np.array_equal(orc.load("b.dcm").data.sum(0), frames.round().sum(0)[::-1].T)


def interfile(name, frames, *lines):
    frames.astype("<f4").tofile("scan.s")
    keys = [
        "!INTERFILE :=",
        "name of data file := scan.s",
        "imagedata byte order := LITTLEENDIAN",
        "number format := float",
        "matrix size [1] := 32",
        "matrix size [2] := 24",
        "scaling factor (mm/pixel) [1] := 4",
    ]
    Path(name).write_text("\n".join([*keys, *lines]))
    return name


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("writer", ["standard", "STIR", "XMedCon"])
@pytest.mark.parametrize("lying", ["HFS", "FFS", "HFP", "FFP"])
def test_interfile_projections(writer, sign, lying):
    """The camera begins 40° from the top of the gantry, counter-clockwise as seen from the table."""
    is_feet_first, is_prone = lying[0] == "F", lying[2] == "P"
    from_top = 40 + sign * 15 * np.arange(24)
    if writer == "XMedCon":  # it copies a DICOM file, whose angles are the patient's
        frames = marker_frames(from_top + 180)
    else:
        frames = marker_frames((-from_top if is_feet_first else from_top) + 180 * (not is_prone))
        frames = frames[:, ::-1, ::-1] if is_feet_first else frames
    name, start = {
        "standard": ("a.h33", sign * 40),
        "STIR": ("a.hs", 220),
        "XMedCon": ("a.h33", -40),
    }[writer]
    header = interfile(
        name,
        frames,
        f"conversion program := {'(X)MedCon' if writer == 'XMedCon' else ''}",
        f"patient orientation := {'feet_in' if is_feet_first else 'head_in'}",
        f"patient rotation := {'prone' if is_prone else 'supine'}",
        "number of projections := 24",
        "extent of rotation := 360",
        f"direction of rotation := {'CCW' if sign > 0 else 'CW'}",
        f"start angle := {start % 360}",
    )
    result = reconstructed(header)
    assert_in_place(result, MARKER - MIDDLE)
    assert_in_place(orc.resample(result, ct("FFP", middle=MIDDLE)))


def test_interfile_heads_and_their_offsets():
    frames = np.r_[
        marker_frames(180 + 15 * np.arange(12), -4), marker_frames(15 * np.arange(12), 8)
    ]
    orbit = [
        "number of projections := 12",
        "extent of rotation := 180",
        "direction of rotation := CCW",
    ]
    first, second = (
        [
            *orbit,
            f"start angle := {start}",
            "Centre_of_rotation := Single_value",
            f"X_offset := {x}",
        ]
        for start, x in ((0, -4), (180, 8))
    )
    header = interfile("a.h33", frames, "number of detector heads := 2", *first, *second)
    assert_in_place(reconstructed(header), MARKER - MIDDLE)
    second.remove("start angle := 180")
    interfile("a.h33", frames, "number of detector heads := 2", *first, *second)
    with pytest.warns(orc.ReconstructionWarning, match="follow the one before"):
        assert_in_place(reconstructed(header), MARKER - MIDDLE)


def test_like_lends_a_place_to_an_array():
    image = ct("FFP")
    assert np.abs(hot_spot(orc.save("a.nii", 2 * image.data, like=image)) - MARKER).max() < 0.5
    for other in (image.data[1:], orc.load_image("a.nii")):
        with pytest.raises(orc.InputError, match="resample"):
            orc.save("b.nii", other, like=image)


def test_an_image_that_lies_the_other_way_round_is_turned_where_it_is_used():
    image = ct()
    mirrored = orc.load_image(orc.save("a.nii", image))
    np.testing.assert_array_equal(mirrored.data, image.data[::-1])
    assert orc.metrics.rmse(image, mirrored) == 0
    assert not (image - mirrored).data.any()
    assert orc.metrics.rmse(image, 0 * image, mask=mirrored) > 100
    fit = orc.LeastSquares(
        odl.IdentityOperator(image.space), orc.to_hu(orc.from_hu(mirrored, 1), 1)
    )
    assert distance(fit.data, image) < 1e-4
    assert_in_place(orc.lbfgs(orc.Roughness(orc.image_space(image.shape, (4, 3.5, 5))) + fit))


def test_a_file_of_format_version_1_is_used_as_the_array_that_it_was():
    A = orc.load(spect()).projector()
    mu = 0.01 * random(A.domain)
    file = nibabel.Nifti1Image(mu, nibabel.affines.from_matvec(4 * np.eye(3), A.domain.grid.min_pt))
    file.header.set_xyzt_units("mm")
    nibabel.save(file, "old.nii")
    for path in ("old.nii", orc.save("new.nii", mu, spacing=4)):
        np.testing.assert_array_equal(orc.load_image(path).data, mu)
        np.testing.assert_array_equal(
            orc.load("nm.dcm").projector(attenuation=path).attenuation, mu
        )


def test_grids_far_apart_get_a_warning():
    with pytest.warns(orc.ReconstructionWarning, match="do not overlap"):
        found = orc.resample(ct(), ct(middle=MIDDLE + 900), outside=-1000)
    assert np.all(found.data == -1000)


def test_show_names_the_sides():
    image = ct()
    for shown, expected in [
        (image, ["RLPA", "RLFH", "PAFH"]),
        (orc.load_image(orc.save("a.nii", image)), ["LRPA", "LRFH", "PAFH"]),
        (image.data, [""] * 3),
    ]:
        assert [
            "".join(t.get_text() for t in a.texts) for a in orc.show(shown).axes[:3]
        ] == expected
    plt.close("all")
