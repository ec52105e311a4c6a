"""A simulated patient, and the files that scanners would write of them.

Nothing here uses the library. Points are in DICOM's coordinates (left, back, head), in mm.
"""

from pathlib import Path

import numpy as np
from pydicom.uid import generate_uid
from scipy.ndimage import gaussian_filter

from tests.dicom_files import item, write_dicom

MIDDLE = np.array([6.0, -140.0, 410.0])  # of the detector, on the rotation axis
CT_MIDDLE = MIDDLE + np.array([5, 7, -9])
MARKER = MIDDLE + np.array([36, -16, 24])
SENSITIVITY = 80  # counts per second for 1 MBq
SECONDS = 20  # for each view
NM = "1.2.840.10008.5.1.4.1.1.20"

# How a scanner cuts the slices of a patient who lies so: along a row, down a column, to the next.
LYING = {
    "HFS": ([1, 0, 0], [0, 1, 0], [0, 0, -1]),
    "FFS": ([-1, 0, 0], [0, 1, 0], [0, 0, 1]),
    "HFP": ([-1, 0, 0], [0, -1, 0], [0, 0, -1]),
    "FFP": ([1, 0, 0], [0, -1, 0], [0, 0, 1]),
    "coronal": ([1, 0, 0], [0, 0, -1], [0, 1, 0]),
    "sagittal": ([0, 1, 0], [0, 0, -1], [1, 0, 0]),
    "tilted": ([1, 0, 0], [0, 0.939693, -0.34202], [0, 0, 1]),
    "oblique": ([0.8, 0.6, 0], [-0.48, 0.64, 0.6], [0.36, -0.48, 0.8]),
}


def marker(points):
    return 1000 * np.exp(-np.sum((points - MARKER) ** 2, axis=-1) / 80)


def inside(points, centre, half_axes):
    along = zip(np.moveaxis(points, -1, 0), MIDDLE + centre, half_axes, strict=True)
    return sum(((x - float(middle)) / float(half)) ** 2 for x, middle, half in along) <= 1


LIVER = (-45, 5, -25), (55, 48, 42)


def torso(points):
    """The activity in Bq/mL, the HU, and μ at 208 keV in 1/mm."""
    points = np.moveaxis(np.moveaxis(points, -1, 0).astype("f4", order="C"), 0, -1)  # for speed
    kinds, tissues = np.zeros(points.shape[:-1], "u1"), [(0, -1000, 0)]
    for shape, values in [
        (((0, 8, 0), (135, 92, 1e4)), (4e4, 0, 0.01352)),
        (((62, 0, 55), (42, 55, 60)), (1e4, -740, 0.00352)),  # one lung
        (((0, 68, 0), (16, 16, 1e4)), (2e4, 800, 0.0194)),  # the spine
        (LIVER, (2e5, 50, 0.0139)),
        (((70, 35, -45), (18, 18, 28)), (4e5, 30, 0.0137)),  # one kidney
    ]:
        kinds[inside(points, *shape)] = len(tissues)
        tissues.append(values)
    return [column[kinds] for column in np.array(tissues).T]


def centred(count, step):
    return step * (np.arange(count) - (count - 1) / 2)


def slice_points(lying, shape=(30, 34, 26), steps=(4, 3.5, 5), middle=CT_MIDDLE):
    """The points of a volume, as (slice, row, column, coordinate)."""
    columns, rows, slices = (
        np.outer(centred(*along), direction)
        for *along, direction in zip(shape, steps, LYING[lying], strict=True)
    )
    return middle + slices[:, None, None] + rows[:, None] + columns


def geometry_of(points):
    steps = points[0, 1, 0] - points[0, 0, 0], points[0, 0, 1] - points[0, 0, 0]
    down, across = (step / np.linalg.norm(step) for step in steps)
    return {
        "ImageOrientationPatient": np.r_[across, down].round(6).tolist(),
        "PixelSpacing": np.linalg.norm(steps, axis=1).round(5).tolist(),
    }


def write_ct(folder, points, values, **more):
    """A series whose file names are not in the order of its slices."""
    Path(folder).mkdir(parents=True)
    tags = {"Modality": "CT", "RescaleSlope": 1, "RescaleIntercept": -1024, **geometry_of(points)}
    tags |= {
        "SeriesInstanceUID": generate_uid(),
        "KVP": 120,
        "ManufacturerModelName": "none",
    } | more
    for name, k in enumerate(np.random.default_rng(0).permutation(len(points))):
        position = points[k, 0, 0].round(4).tolist()
        stored = np.round(values[k] + 1024).astype("u2")
        write_dicom(f"{folder}/{name}.dcm", stored, ImagePositionPatient=position, **tags)
    return folder


def write_enhanced_ct(path, points, values):
    """One file, in which each frame has its own position and intercept."""
    geometry = geometry_of(points)
    shared = item(
        PixelMeasuresSequence=[item(PixelSpacing=geometry.pop("PixelSpacing"))],
        PlaneOrientationSequence=[item(**geometry)],
    )
    frames = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=plane[0, 0].round(4).tolist())],
            PixelValueTransformationSequence=[item(RescaleSlope=1, RescaleIntercept=-1024 - k)],
        )
        for k, plane in enumerate(points)
    ]
    stored = np.round(values + 1024 + np.arange(len(points))[:, None, None]).astype("u2")
    groups = {
        "SharedFunctionalGroupsSequence": [shared],
        "PerFrameFunctionalGroupsSequence": frames,
    }
    return write_dicom(path, stored, "1.2.840.10008.5.1.4.1.1.2.1", Modality="CT", **groups)


def write_nm_volume(path, points, values):
    geometry = geometry_of(points)
    cosines = geometry["ImageOrientationPatient"]
    spacing = (points[1, 0, 0] - points[0, 0, 0]) @ np.cross(cosines[:3], cosines[3:])
    head = item(
        ImageOrientationPatient=cosines, ImagePositionPatient=points[0, 0, 0].round(4).tolist()
    )
    return write_dicom(
        path,
        np.round(values).astype("u2"),
        NM,
        Modality="NM",
        ImageType=["ORIGINAL", "PRIMARY", "RECON TOMO", "EMISSION"],
        PixelSpacing=geometry["PixelSpacing"],
        SpacingBetweenSlices=round(float(spacing), 4),
        DetectorInformationSequence=[head],
    )


def camera_axes(degrees):
    """Along a row of the frame, and towards the camera. DICOM's angle is zero at the back."""
    t = np.deg2rad(degrees)
    return np.array([-np.cos(t), np.sin(t), 0]), np.array([np.sin(t), np.cos(t), 0])


def ray_points(degrees, shape, cell, step, shift=0):
    """Points along the rays of one frame, as (row, column, towards the camera, coordinate)."""
    across, towards = camera_axes(degrees)
    rows = np.outer(centred(shape[0], cell), [0, 0, -1])
    columns = np.outer(centred(shape[1], cell) - shift, across)
    depths = np.outer(centred(round(shape[1] * cell / step), step), towards)
    return MIDDLE + rows[:, None, None] + columns[:, None] + depths


def marker_frames(degrees, shift=0):
    return np.array([marker(ray_points(d, (24, 32), 4, 4, shift)).sum(-1) for d in degrees])


def write_projections(
    path, windows, starts, step, cell, *, position="corner", turned=False, **more
):
    """``windows`` maps each range in keV to its frames, with the views of one head after another."""
    frames = np.array(list(windows.values()))
    views, (rows, columns) = frames.shape[1] // len(starts), frames.shape[2:]
    top, half = (
        np.add(MIDDLE, (0, 0, centred(rows, cell)[0 if turned else -1])),
        centred(columns, cell)[-1],
    )
    heads = []
    for start in starts:
        across, towards = camera_axes(start)
        sign = -1 if turned else 1
        first = {
            "corner": top - (half, half, 0),
            "axis": top - sign * half * across,
            "face": top - sign * half * across + 250 * towards,
            "table": top * (1, 0, 1),
            None: None,
        }[position]
        heads.append(
            item(
                StartAngle=start,
                RadialPosition=[250] * views,
                CollimatorType="PARA",
                ImageOrientationPatient=(sign * np.r_[across, 0, 0, -1]).round(6).tolist(),
                ImagePositionPatient=None if first is None else first.round(4).tolist(),
                **more.pop("head", {}) if start == starts[-1] else {},
            )
        )
    orbit = item(
        StartAngle=starts[0],
        AngularStep=abs(step),
        RotationDirection="CC" if step > 0 else "CW",
        NumberOfFramesInRotation=views,
        ActualFrameDuration=1000 * SECONDS,
        TableHeight=-MIDDLE[1],
    )
    numbers = np.indices((len(windows), len(starts), views)).reshape(3, -1) + 1
    stored = frames.reshape(-1, rows, columns).round().astype("u2")
    tags = {
        "Modality": "NM",
        "Manufacturer": "",
        "ImageType": ["ORIGINAL", "PRIMARY", "TOMO", "EMISSION"],
        "PixelSpacing": [cell, cell],
        "EnergyWindowVector": numbers[0].tolist(),
        "DetectorVector": numbers[1].tolist(),
        "AngularViewVector": numbers[2].tolist(),
        "DetectorInformationSequence": heads,
        "RotationInformationSequence": [orbit],
        "EnergyWindowInformationSequence": [
            item(
                EnergyWindowRangeSequence=[item(EnergyWindowLowerLimit=a, EnergyWindowUpperLimit=b)]
            )
            for a, b in windows
        ],
    }
    return write_dicom(path, stored[:, ::-1, ::-1] if turned else stored, NM, **tags | more)


def write_study(folder, size=32, views=30, direction=1, seed=0, lying="HFS", **options):
    """A ¹⁷⁷Lu study of the torso from two heads, with six energy windows and a finer CT."""
    cell, step = 340 / size, direction * 180 / views
    primary = []
    for degrees in np.add.outer([20, 200], step * np.arange(views)).flat:
        activity, _, mu = torso(ray_points(degrees, (2 * size, 2 * size), cell / 2, cell / 2))
        paths = (np.cumsum(mu[..., ::-1], -1)[..., ::-1] - mu / 2) * cell / 2
        becquerels = np.sum(activity * np.exp(-paths), -1) * (cell / 2) ** 3 / 1000
        primary.append(becquerels.reshape(size, 2, size, 2).sum((1, 3)))
    primary = SENSITIVITY * 1e-6 * SECONDS * np.array(primary)
    per_kev = 0.35 / 41.6 * gaussian_filter(primary, (0, 25 / cell, 25 / cell))
    means = {
        (101.7, 124.3): 0.9 * primary + 22.6 * 3 * per_kev,
        (187.2, 228.8): primary + 41.6 * per_kev,
        (169.4, 187.2): 17.8 * 1.6 * per_kev,
        (228.8, 253.0): 24.2 * 0.4 * per_kev,
        (86.0, 101.7): 15.7 * 4 * per_kev,
        (124.3, 146.0): 21.7 * 2 * per_kev,
    }
    rng = np.random.default_rng(seed)
    shape = (2 * size + 6, 2 * size - 4, size + 13)
    points = slice_points(lying, shape, np.array([350, 350, 370]) / (shape[0], shape[0], shape[2]))
    write_ct(f"{folder}/ct", points, torso(points)[1])
    windows = {limits: rng.poisson(mean) for limits, mean in means.items()}
    write_projections(f"{folder}/spect.dcm", windows, [20, 200], step, cell, **options)
    return folder


def read_with_nibabel(path):
    """A NIfTI file's values, and the point of each of its voxels."""
    import nibabel

    file = nibabel.load(path)
    indices = np.moveaxis(np.indices(file.shape), 0, -1)
    return file.get_fdata(), nibabel.affines.apply_affine(file.affine, indices) * (-1, -1, 1)


def hot_spot(path):
    values, points = read_with_nibabel(path)
    weights = np.maximum(values, 0) ** 2
    return np.tensordot(weights, points, 3) / weights.sum()


def in_the_liver(path):
    """The values in the liver, clear of its edge, as shares of the true activity."""
    values, points = read_with_nibabel(path)
    return values[inside(points, LIVER[0], 0.65 * np.array(LIVER[1]))] / 2e5
