from pathlib import Path

import numpy as np
import pytest

import odlrecon as orc
from tests.dicom_files import item, write_dicom
from tests.helpers import distance

pytestmark = pytest.mark.usefixtures("scratch")
HEADER = """!INTERFILE :=
name of data file := scan.s
imagedata byte order := LITTLEENDIAN
!number format := float
!number of bytes per pixel := 4
!matrix size [1] := 32
!scaling factor (mm/pixel) [1] := 4.5
!matrix size [2] := 3
!scaling factor (mm/pixel) [2] := 6
!number of projections := 24
!extent of rotation := 360
!direction of rotation := CW
start angle := 90
radius := 150
!END OF INTERFILE :=
"""


def frames(degrees):
    """A source 36 mm to the patient's left and 18 mm forward, seen by a camera that is at these
    angles counter-clockwise from the front."""
    beta = np.deg2rad(degrees)[:, None, None]
    across = 4.5 * (np.arange(32) - 15.5) - 36 * np.cos(beta) - 18 * np.sin(beta)
    return np.round(100 * np.exp(-(across**2) / 80) * np.array([1, 2, 3])[:, None])


def hottest(scan):
    image = orc.mlem(orc.PoissonLikelihood(scan.projector(), scan.data), n_iter=5)
    weights = image.image[..., 2:] ** 2
    return [float(np.sum(weights * x) / weights.sum()) for x in image.space.meshgrid[:2]]


CLOCKWISE = frames(-90 - 15 * np.arange(24))


def write_interfile(header=HEADER, dtype="<f4", offset=0, name="scan.hs", encoding="utf-8"):
    Path("scan.s").write_bytes(bytes(offset) + CLOCKWISE.astype(dtype).tobytes())
    Path(name).write_bytes(header.encode(encoding))
    return name


def test_interfile():
    scan = orc.load(write_interfile())
    assert hottest(scan) == pytest.approx([36, 18], abs=0.5)
    assert scan.projector().domain.cell_sides.tolist() == [4.5, 4.5, 6]
    assert scan.emission
    assert scan.radius.tolist() == [150] * 24


@pytest.mark.parametrize(
    "variant",
    [
        {"header": HEADER.upper().replace(" :=", ":=").replace("!", "").replace("\n", "\r\n")},
        {
            "header": HEADER.replace("\n", " ; a comment := 3\r").replace(
                "scan.s", r"C:\data\scan.s"
            )
        },
        {"header": HEADER.replace("4.5", "4,5"), "encoding": "utf-16"},
        {"header": "; Müller\n" + HEADER, "encoding": "cp1252"},
        {"encoding": "utf-8-sig"},
        {"header": HEADER.replace("imagedata", ";"), "dtype": ">f4"},
        {
            "header": HEADER.replace("float", "unsigned integer").replace(
                "pixel := 4", "pixel := 2"
            ),
            "dtype": "<u2",
        },
        {"header": "data offset in bytes := 12\n" + HEADER, "offset": 12},
        {"header": "data starting block := 1\n" + HEADER, "offset": 2048},
        {
            "header": "number of energy windows := 2\n" + HEADER.replace("float", "short float"),
            "name": "a.h00",
        },
        {
            "header": HEADER.replace("ions := 24", "ions := 12")
            .replace("360", "180")
            .replace("radius", "start angle := 270\nradius")
        },
        {"header": HEADER.replace("radius := 150", "radii := {" + ", ".join(["150"] * 24) + "}")},
    ],
)
def test_interfile_as_its_writers_vary_it(variant):
    clean = orc.load(write_interfile())
    scan = orc.load(write_interfile(**variant))
    np.testing.assert_array_equal(scan.data, clean.data)
    assert scan.geometry.partition == clean.geometry.partition
    assert scan.radius.tolist() == clean.radius.tolist()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ions := 24", "ions := 25", "9600 bytes.*holds 9216"),
        ("[2] := 3", "[2] := 2", "6144 bytes.*holds 9216"),
        ("[1] := 32", "[1] := 99999999999", "holds 9216"),
        ("scan.s", "gone.s", "gone.s, which is not there"),
        ("!matrix size [1]", ";", r"no 'matrix size \[1\]'"),
        (":= CW", ":= up", "not CW or CCW"),
        ("float", "ASCII", "not supported"),
    ],
)
def test_a_bad_interfile_header_is_named(old, new, message):
    with pytest.raises(orc.InputError, match=message):
        orc.load(write_interfile(HEADER.replace(old, new)))


def write_nm(direction="CW", heads="angles"):
    """Two windows and two heads. The standard counts counter-clockwise from the patient's back."""
    steps = (15 if direction == "CC" else -15) * np.arange(12)
    peak = np.concatenate([frames(start + 180 + steps) for start in (30, 210)])
    placed = {
        "angles": [{"StartAngle": 30}, {"StartAngle": 210}],
        "cosines": [{"ImageOrientationPatient": [sign, 0, 0, 0, 0, -1]} for sign in (1, -1)],
        "nothing": [{}, {}],
    }[heads]
    return write_dicom(
        "scan.dcm",
        np.concatenate([peak, 0 * peak + 7]).astype(np.uint16),
        "1.2.840.10008.5.1.4.1.1.20",
        Modality="NM",
        ImageType=["ORIGINAL", "PRIMARY", "TOMO", "EMISSION"],
        PixelSpacing=[6, 4.5],
        EnergyWindowVector=[1] * 24 + [2] * 24,
        DetectorVector=([1] * 12 + [2] * 12) * 2,
        AngularViewVector=list(range(1, 13)) * 4,
        DetectorInformationSequence=[
            item(RadialPosition=[r] * 12, **head)
            for r, head in zip((140, 160), placed, strict=True)
        ],
        RotationInformationSequence=[
            item(StartAngle=30, AngularStep=15, RotationDirection=direction)
        ],
    )


@pytest.mark.parametrize(
    ("direction", "heads"), [("CW", "angles"), ("CC", "angles"), ("CW", "cosines")]
)
def test_dicom_nm(direction, heads):
    scan = orc.load(write_nm(direction, heads))
    assert hottest(scan) == pytest.approx([36, 18], abs=0.5)
    assert scan.radius[[14, 2]].tolist() == [140, 160]
    assert np.all(orc.load("scan.dcm", energy_window=2).data == 7)


def test_dicom_doubts_and_refusals():
    with pytest.warns(orc.ReconstructionWarning, match="evenly spread"):
        orc.load(write_nm(heads="nothing"))
    with pytest.raises(orc.InputError, match="no energy window 3"):
        orc.load(write_nm(), energy_window=3)
    with pytest.raises(orc.InputError, match="load_image"):
        orc.load(write_dicom("ct.dcm", np.ones((4, 4), np.int16), Modality="CT"))


def test_the_command_takes_the_whole_model(command):
    scan = orc.load(write_interfile())
    mu = np.full((32, 32, 3), 0.005)
    for name, values in [("mu", mu), ("hu", mu - 1000), ("small", mu[1:])]:
        np.save(f"{name}.npy", values)
    flags = [
        "reconstruct",
        "scan.hs",
        "--subsets",
        2,
        "--n-iter",
        3,
        "--collimator",
        "1,0.02",
        "-o",
        "out.npy",
        "--force",
    ]
    assert (
        command(*flags, "-m", "em-tv", "--prefilter", "geometric", "--attenuation", "mu.npy")[0]
        == 0
    )
    A = scan.projector(attenuation=mu, collimator=orc.Collimator(1, 0.02, 150))
    assert (
        distance(
            np.load("out.npy"),
            orc.em_tv(A, scan.data, prefilter="geometric", n_subsets=2, n_iter=3),
        )
        < 1e-5
    )
    assert "HU" in command(*flags, "--attenuation", "hu.npy")[2]
    assert "another grid" in command(*flags, "--attenuation", "small.npy")[2]
    np.save("negative.npy", scan.data - 1)
    assert (
        "negative"
        in command("reconstruct", "negative.npy", "--arc", 360, "-m", "mlem", "-o", "a.npy")[2]
    )


def test_the_simset_cylinder_shows_cold_rods_from_60_views(command, data_folder):
    from scipy import ndimage

    assert (
        command(
            "reconstruct",
            data_folder / "spect-simset/input.hs",
            "--every",
            2,
            "--subsets",
            4,
            "-o",
            "out.npy",
        )[0]
        == 0
    )
    plane = ndimage.gaussian_filter(np.load("out.npy")[..., 24:40].mean(axis=2), 0.7)
    cylinder = ndimage.binary_erosion(
        ndimage.binary_fill_holes(plane > 0.4 * plane.max()), iterations=3
    )
    assert ndimage.label(cylinder & (plane < 0.7 * ndimage.median_filter(plane, 21)))[1] >= 4
