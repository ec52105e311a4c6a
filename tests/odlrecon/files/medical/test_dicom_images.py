import numpy as np
import pytest

import odlrecon as orc
from tests.dicom_files import write_dicom

pytestmark = pytest.mark.usefixtures("scratch")
CT = {"Modality": "CT", "RescaleSlope": 2, "RescaleIntercept": -1024, "PixelSpacing": [0.5, 0.25]}


def test_a_ct_slice_is_upright_in_hu_without_padding():
    stored = np.full((3, 4), 512, np.int16)
    stored[0, 3], stored[2, 0], stored[1, 1] = 1012, 7000, -1000
    image = orc.load_image(write_dicom("slice", stored, PixelPaddingValue=7000, **CT))
    assert image.space.cell_sides.tolist() == [0.25, 0.5]
    assert np.asarray(image).tolist() == [[-1000, 0, 0], [0, -1000, 0], [0, 0, 0], [0, 0, 1000]]


def test_a_series_is_ordered_by_position(scratch):
    def write(name, z, **more):
        position = {
            "ImagePositionPatient": [0, 0, z],
            "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        }
        write_dicom(name, np.full((3, 4), 512 + z, np.int16), **CT, **position, **more)

    for name, z in [("a", 4), ("b", 0), ("c", 2)]:
        write(name, z)
    (scratch / "notes.txt").write_text("not an image")
    image = orc.load_image(scratch)
    assert (image.data[0, 0].tolist(), image.space.cell_sides[2]) == ([0, 4, 8], 2)
    write("d", 9)
    with pytest.raises(orc.InputError, match="missing or repeated"):
        orc.load_image(scratch)
    write("d", 6, SeriesInstanceUID="1.2.4")
    with pytest.raises(orc.InputError, match="2 DICOM series"):
        orc.load_image(scratch)


def test_the_public_head_slice(data_folder):
    head = orc.load_image(data_folder / "ct-slices/head.dcm").data
    assert head[0, 0] == -1000
    assert 0 < np.median(head[220:290, 220:290]) < 60
