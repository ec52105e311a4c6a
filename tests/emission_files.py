"""Small Interfile and DICOM NM files of one off-centre source."""

from pathlib import Path

import numpy as np

import odlrecon as orc
from tests.dicom_files import item, write_dicom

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
