"""Every kind of hospital file is read, or refused as what it is."""

import re
from functools import partial
from pathlib import Path

import imagecodecs
import numpy as np
import pydicom
import pydicom.encaps
import pytest

import odlrecon as orc
from tests.dicom_files import write_dicom
from tests.emission_files import HEADER, write_interfile
from tests.patient_files import write_projections

pytestmark = pytest.mark.usefixtures("scratch")
FRAMES = {(126, 154): np.ones((6, 4, 8))}


def projections(kind="TOMO", source="EMISSION", collimator="PARA", name="a.dcm"):
    file = pydicom.dcmread(write_projections(name, FRAMES, [0], 60, 4))
    file.ImageType = ["ORIGINAL", "PRIMARY", kind, source]
    file.DetectorInformationSequence[0].CollimatorType = collimator
    file.save_as(name)
    return name


def one_slice(**tags):
    return write_dicom("a.dcm", np.ones((4, 4), "u2"), PixelSpacing=[1, 1], **tags)


@pytest.mark.parametrize(
    ("write", "words", "reader"),
    [
        (projections, "SPECT projections", orc.load),
        (partial(projections, collimator="FANB"), "fan-beam", None),
        (partial(projections, collimator="PINH"), "pinhole", None),
        (partial(projections, source="TRANSMISSION"), "transmission", None),
        (partial(projections, "DYNAMIC"), "planar", None),
        (partial(projections, "RECON GATED TOMO"), "gated", None),
        (partial(projections, "GATED TOMO"), "gated", None),
        (partial(projections, "RECON TOMO"), "no distance", None),
        (
            partial(one_slice, Modality="NM", ImageType=["A", "B", "STATIC"]),
            "planar",
            orc.load_image,
        ),
        (partial(one_slice, Modality="PT"), "PET", orc.load_image),
        (partial(one_slice, Modality="CT"), "CT", orc.load_image),
    ],
)
@pytest.mark.parametrize("in_a_folder", [False, True])
def test_a_message_names_only_a_function_that_reads_the_file(write, words, reader, in_a_folder):
    path = write()
    path = "." if in_a_folder else path
    for function in (orc.load, orc.load_image):
        if function is reader:
            assert np.all(function(path).data == 1)
            continue
        with pytest.raises(orc.InputError, match=words) as refusal:
            function(path)
        assert re.findall(r"load\w*", str(refusal.value)) == ([reader.__name__] if reader else [])


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("radius", "type of data := PET\nradius", "PET"),
        ("!number of projections := 24", "type of data := Static", "planar"),
        ("radius", "collimator type := Pinhole\nradius", "pinhole"),
        ("radius", "process status := Reconstructed\nradius", "reconstructed image"),
    ],
)
def test_other_interfiles_are_refused(old, new, words):
    with pytest.raises(orc.InputError, match=words):
        orc.load(write_interfile(HEADER.replace(old, new)))


@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (
            pydicom.uid.JPEGLosslessSV1,
            partial(imagecodecs.jpeg8_encode, lossless=True, bitspersample=16),
        ),
        (pydicom.uid.JPEGLSLossless, imagecodecs.jpegls_encode),
        (pydicom.uid.JPEG2000Lossless, partial(imagecodecs.jpeg2k_encode, codecformat="j2k")),
        (pydicom.uid.RLELossless, None),
    ],
)
@pytest.mark.parametrize("dtype", ["u2", "i2"])
def test_lossless_compression(syntax, encode, dtype):
    stored = (
        np.random.default_rng(0).integers(-900 * (dtype == "i2"), 3000, (3, 40, 36)).astype(dtype)
    )
    tags = {
        "PixelSpacing": [1, 1],
        "SliceThickness": 1,
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
    }
    file = pydicom.dcmread(write_dicom("a.dcm", stored, **tags))
    if encode is None:
        file.compress(syntax)
    else:
        frames = stored if syntax == pydicom.uid.JPEG2000Lossless else stored.view("u2")
        file.PixelData = pydicom.encaps.encapsulate([encode(frame) for frame in frames])
        file.file_meta.TransferSyntaxUID = syntax
    file.save_as("b.dcm")
    np.testing.assert_array_equal(orc.load_image("b.dcm").data, stored[:, ::-1].T)


@pytest.mark.parametrize("name", ["_jpeg_ls_lossless", "_jp2klossless", "_RLE"])
def test_the_compressed_files_that_come_with_pydicom(name):
    folder = Path(pydicom.__file__).parent / "data/test_files"
    found, plain = (orc.load_image(folder / f"MR_small{end}.dcm") for end in (name, ""))
    np.testing.assert_array_equal(found.data, plain.data)
