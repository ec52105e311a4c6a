"""Three balls on a turntable, traced with no code of the library, and written in each format."""

import struct

import mrcfile
import numpy as np
import tifffile

BALLS = [((2.0, 0, 1.6), 1.0), ((0, 2.1, 0), 0.8), ((-1.2, -1.0, -1.5), 1.2)]
MU = 0.3
COLUMNS, ROWS, CELL, NEAR, FAR, VIEWS = 48, 40, 0.6, 16.0, 40.0, 60
STEPS = 360 / VIEWS * np.arange(VIEWS)


def views_of(degrees, *, axis=0.0, lift=0.0, near=NEAR, cell=CELL, moves=None):
    """Line integrals (view, row, column) as the source sees them: x to the right, and z up the rows.

    The table turns counter-clockwise, seen from above. The central ray meets the detector
    ``axis`` columns and ``lift`` rows from its middle. With no ``near``, the beam is parallel.
    """
    moves = np.zeros((len(degrees), 2)) if moves is None else moves
    views = np.zeros((len(degrees), ROWS, COLUMNS))
    for view, angle, (right, up) in zip(views, np.deg2rad(degrees), moves, strict=True):
        v, u = np.indices(view.shape)
        x, z = (
            (u - (COLUMNS - 1) / 2 - axis - right) * cell,
            (v - (ROWS - 1) / 2 - lift - up) * cell,
        )
        ends = np.stack([x, np.full_like(x, FAR - (near or 0)), z], axis=-1)
        rays = ends - [0, -near, 0] if near else np.array([0, 1.0, 0])
        rays = rays / np.linalg.norm(rays, axis=-1, keepdims=True)
        for (a, b, c), radius in BALLS:
            turned = complex(a, b) * np.exp(1j * angle)
            away = np.sum(np.cross([turned.real, turned.imag, c] - ends, rays) ** 2, axis=-1)
            view += 2 * MU * np.sqrt(np.maximum(radius**2 - away, 0))
    return views


def write_tiffs(folder, pattern, first, views):
    """From behind the detector, with the top row first."""
    for number, view in enumerate(views[:, ::-1, ::-1], start=first):
        tifffile.imwrite(folder / pattern.format(number), (5e4 * np.exp(-view)).astype("u2"))


def nikon(folder, *, sense=1, stated=-2.0, more=""):
    write_tiffs(folder, "part_{:04}.tif", 1, views_of(-sense * np.append(STEPS, 360), axis=2))
    (folder / "part.xtekct").write_text(
        f"[XTekCT]\nName=part\nInputSeparator=_\nInputFolderName=\nSrcToObject={NEAR}\n"
        f"SrcToDetector={FAR}\nDetectorPixelsX={COLUMNS}\nDetectorPixelsY={ROWS}\n"
        f"DetectorPixelSizeX={CELL}\nDetectorPixelSizeY={CELL}\nWhiteLevel=50000.0\n"
        f"CentreOfRotationTop={stated * CELL}\nCentreOfRotationBottom={stated * CELL}\n"
        f"Projections={VIEWS}\nInitialAngle=0\nAngularStep={STEPS[1]}\n{more}"
    )
    return folder / "part.xtekct"


def bruker(folder, direction="CC"):
    views = views_of(STEPS if direction == "CC" else -STEPS, axis=-1, lift=2)
    write_tiffs(folder, "bone~00{:08}.tif", 0, views)
    write_tiffs(folder, "bone~00_arc{}.tif", 0, views[:1])
    (folder / "bone~00.log").write_text(
        f"[System]\nCamera Pixel Size (um)={500 * CELL}\n[Acquisition]\nFilename Prefix=bone~00\n"
        f"Number Of Files=  {VIEWS + 1}\nNumber of Rows= {ROWS}\nNumber of Columns= {COLUMNS}\n"
        f"Camera binning=2x2\nOptical Axis (line)= {ROWS // 2 + 2}\nObject to Source (mm)={NEAR}\n"
        f"Camera to Source (mm)={FAR}\nImage Pixel Size (um)={1000 * CELL * NEAR / FAR}\n"
        f"Rotation Step (deg)={STEPS[1]}\nRotation Direction={direction}\n"
        "[Reconstruction]\nFilename Prefix=bone_rec\n"
    )
    return folder / "bone~00.log"


def waygate(folder):
    write_tiffs(folder, "plug2{:05}.tif", 1, views_of(STEPS, axis=1, lift=-2))
    (folder / "plug2.pca").write_text(
        f"[Geometry]\nFDD={FAR}\nFOD={NEAR}\nVoxelSizeX={CELL * NEAR / FAR}\nCalibValue=-1\n"
        f"cx={(COLUMNS - 1) / 2}\ncy={(ROWS - 1) / 2 + 2}\n[CalibValue]\nNumberImages=18\n[CT]\n"
        f"NumberImages={VIEWS}\nRotationSector=360.0\n[Image]\nDimX={COLUMNS}\nDimY={ROWS}\n"
        "FreeRay=50000\n"
    )
    return folder / "plug2.pca"


def zeiss(folder, level=(2e4, 4e4)):
    rng = np.random.default_rng(0)
    shifts = rng.uniform(-2, 2, (VIEWS, 2))
    reference = rng.uniform(*level, (ROWS, COLUMNS))
    counts = reference * np.exp(-views_of(STEPS, moves=-shifts))
    counts, reference = np.minimum(counts, 65535), np.minimum(reference, 65535)
    integers = {"NoOfImages": VIEWS, "ImageWidth": COLUMNS, "ImageHeight": ROWS, "DataType": 5}
    numbers = {
        "ImageInfo/Angles": STEPS,
        "ImageInfo/PixelSize": 1000 * CELL * NEAR / FAR,
        "ImageInfo/StoRADistance": -NEAR,
        "ImageInfo/DtoRADistance": FAR - NEAR,
        "Alignment/X-Shifts": shifts[:, 0],
        "Alignment/Y-Shifts": shifts[:, 1],
        "ReferenceData/Image": reference,
    }
    streams = {f"ImageInfo/{name}": np.int32(value) for name, value in integers.items()}
    streams |= {"ImageInfo/XrayGeometry": np.int32(1), "ReferenceData/DataType": np.int32(10)}
    streams |= {name: np.float32(value) for name, value in numbers.items()}
    streams |= {f"ImageData1/Image{n + 1}": view.astype("<u2") for n, view in enumerate(counts)}
    _write_ole(folder / "chip.txrm", streams)
    return folder / "chip.txrm"


def tilt_series(folder):
    """The balls' unit is 10 nm here."""
    degrees = np.linspace(-88.5, 88.5, VIEWS)
    cell = CELL * NEAR / FAR
    with mrcfile.new(
        folder / "cell.mrc", views_of(degrees, near=None, cell=cell).astype("f4")
    ) as file:
        file.voxel_size = 100 * cell
    np.savetxt(folder / "cell.rawtlt", degrees)
    return folder / "cell.mrc"


def _write_ole(path, streams):
    """A compound file whose streams are all padded to full sectors, and whose trees are lists."""
    end = none = -1
    fat, body = [], b""

    def stored(data):
        nonlocal body
        first, count = len(fat), -(-len(data) // 512)
        fat.extend([*range(first + 1, first + count), -2])
        body += data.ljust(512 * count, b"\0")
        return first

    folders = sorted({name.split("/")[0] for name in streams})
    names = ["Root Entry", *folders, *streams]
    directory = b""
    for index, name in enumerate(names):
        parent, _, own = name.rpartition("/")
        later = [n for n in range(index + 1, len(names)) if names[n].rpartition("/")[0] == parent]
        inside = [n for n, other in enumerate(names) if other.startswith(f"{name}/")]
        data = streams[name].tobytes().ljust(4096, b"\0") if name in streams else b""
        kind, sibling, child = (
            (5, none, 1)
            if index == 0
            else (2 if data else 1, [*later, none][0], [*inside, none][0])
        )
        title = f"{own}\0".encode("utf-16-le")
        first = stored(data) if data else -2 * (index == 0)
        directory += struct.pack(
            "<64sHBB3i36xiq", title, len(title), kind, 1, none, sibling, child, first, len(data)
        )
    start = stored(directory)
    count = len(fat) // 127 + 1
    places = [*range(len(fat), len(fat) + count), *[end] * (109 - count)]
    table = np.array([*fat, *[-3] * count, *[end] * (127 * count - len(fat))], "<i4").tobytes()
    signature = bytes.fromhex("d0cf11e0a1b11ae1")
    fields = (62, 3, 0xFFFE, 9, 6, 0, count, start, 0, 4096, -2, 0, -2, 0, *places)
    path.write_bytes(struct.pack("<8s16x5H6x9i109i", signature, *fields) + body + table)
