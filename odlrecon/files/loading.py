"""Read a scan file, and turn it into a `Scan`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

from odlrecon.files.readers import read
from odlrecon.files.recording import Recording
from odlrecon.files.scan import Scan
from odlrecon.files.settings import OPTIONS, Settings
from odlrecon.files.survey import Survey
from odlrecon.operators.support.types import ArrayLike, FilePath


def load(
    path: FilePath,
    *,
    geometry: Literal["parallel", "fan", "cone"] | None = None,
    angles: ArrayLike | FilePath | None = None,
    arc: float | None = None,
    det_spacing: float | Sequence[float] | None = None,
    source_origin: float | None = None,
    source_detector: float | None = None,
    curved: bool | None = None,
    pitch: float | None = None,
    center: float | Literal["auto"] | None = None,
    det_offset: float | None = None,
    intensity: bool | None = None,
    remove_rings: bool | None = None,
    clean: bool | None = None,
    transposed: bool | None = None,
    axes: str | Sequence[str] | None = None,
    entry: str | None = None,
    flat: ArrayLike | FilePath | None = None,
    dark: ArrayLike | FilePath | None = None,
    correct_air: bool | None = None,
    tilt: float | None = None,
    emission: bool | None = None,
    energy_window: int | None = None,
    radius: ArrayLike | None = None,
    energy: float | None = None,
    view_time: float | None = None,
    bed: int | None = None,
    every: int | None = None,
    rows: int | slice | None = None,
    bin: int | None = None,
    **unknown: object,
) -> Scan:
    """Read a scan from a file.

    An option that you give overrides the file. An option left at None is read from the file, and
    the defaults below hold only if the file does not state it. Print the scan to see which values
    were given, read, found from the data, or assumed.

    Intensities become line integrals by ``y = ln((flat − dark) / (intensity − dark))``. Zingers and
    other bad readings get zero weight, and runs of blank views are dropped. The views are sorted by
    angle, and repeated views are merged. Lengths that come from a file are in mm, so give yours in
    mm too.

    Parameters
    ----------
    path : str or Path
        The scan: DXchange or NeXus HDF5, MATLAB, .npy, .npz, CSV or text, a PNG, JPEG or TIFF file
        or a folder of them, Interfile, DICOM NM, the folder of a DICOM study, a Nikon, Bruker,
        Waygate or Zeiss header or its folder, or an MRC tilt series.
    geometry : {"parallel", "fan", "cone"}, optional
        The shape of the beam. If a source distance is known, the default is a fan for one detector
        row and a cone for several rows. Otherwise it is a parallel beam.
    angles : array-like, str or Path, optional
        The angle of each view, in radians and in any order. It may also name a file that lists
        them in degrees. With no angles at all, a half or a full turn is found from the data.
    arc : float, optional
        In place of ``angles``: the views are evenly spread over this many radians from zero,
        without the end point. A negative arc is clockwise.
    det_spacing : float or (float, float), optional
        The size of a cell on the detector, or its width and height. The default is 1 for a
        parallel beam. A fan or a cone has no default.
    source_origin : float, optional
        The distance from the source to the rotation axis. A fan or a cone needs it.
    source_detector : float, optional
        The distance from the source to the detector. A fan or a cone needs it.
    curved : bool, optional
        Whether the detector is an arc around the source. The default is a flat detector.
    pitch : float, optional
        How far a helical cone beam rises in one turn, as a length. The default is 0, a circle.
    center : float or "auto", optional
        The column that the rotation axis projects to, counted from 0. "auto" finds it from the
        data. The default is "auto", but it is the middle column for SPECT and for a helical scan.
    det_offset : float, optional
        In place of ``center``: where the detector's centre lies along the detector, as a length
        from the point that the rotation axis projects to.
    intensity : bool, optional
        Whether the data are intensities, which still need the logarithm. By default they are if
        the file has flat frames, or if the air beside the object is brightest.
    remove_rings : bool, optional
        Whether to remove each detector cell's own offset, which would draw a ring in the image.
        The default is False.
    clean : bool, optional
        Whether to look for zingers, stuck cells, and blank or displaced views, and set them aside.
        The default is True.
    transposed : bool, optional
        In place of ``axes``: whether a 2-D array has the axes ``(column, view)``.
    axes : str or sequence of str, optional
        The axes of the stored array, such as "view,row,column". If the format does not name them,
        they are found from the number of angles and from the data.
    entry : str, optional
        Which scan to read: the path of a group in an HDF5 file, a variable of a MATLAB or .npz
        file, or in a folder a header or the first file of a series. The default is the first
        entry, the variable that is named like a scan, or the largest series.
    flat : array-like, str or Path, optional
        The readings with no object: a number, one frame, several, or a blank scan with a frame for
        each view. It may name a file or a folder of frames. The default is the file's own.
    dark : array-like, str or Path, optional
        The readings with no beam, in the same forms.
    correct_air : bool, optional
        Whether to subtract what each view reads in the air beside the object. By default that is
        done, but for a file of line integrals only if it is over 3 % of the object's.
    tilt : float, optional
        The angle in radians by which the rotation axis leans towards later columns in later rows.
        The views are turned to undo it. By default it is found with the axis.
    emission : bool, optional
        Whether the data are SPECT counts. The default is True only for Interfile and DICOM NM.
    energy_window : int, optional
        Which energy window of a SPECT file to read, counted from 1. The default is the photopeak.
    radius : float or array-like, optional
        The distance from the rotation axis to a SPECT camera's face: one value, or one for each
        view. By default it stays unknown.
    energy : float, optional
        The photons' energy in keV, for the attenuation. The default is the middle of the window.
    view_time : float, optional
        How long each SPECT view was counted, in seconds. `Scan.calibration` needs it.
    bed : int, optional
        Which bed position of a DICOM study to read, counted from 1. It is needed if there are
        several, and the error lists them.
    every : int, optional
        Keep one view in this many. The default keeps all views.
    rows : int or slice, optional
        The detector rows to read, counted as the file stores them. A single row gives a 2-D scan.
        The default reads all rows.
    bin : int, optional
        Average this many columns and rows into one cell while reading, for a quick look at a large
        scan. ``center``, ``rows`` and ``det_spacing`` still refer to the stored cells.
    **unknown
        Any other name raises an `InputError` that lists the known options.

    Returns
    -------
    Scan
        The data, their weights and the geometry.

    Examples
    --------
    >>> np.save("sinogram.npy", np.tile(np.hanning(64), (90, 1)))
    >>> scan = orc.load("sinogram.npy", arc=np.pi, det_spacing=0.5, center=31.5)
    >>> scan.data.shape
    (90, 64)
    >>> scan.notes["angles"]
    '90 from 0° to 178° (given)'
    """
    arguments = locals()
    settings = Settings({name: arguments[name] for name in OPTIONS} | unknown)
    return assemble(read(path, settings), settings)


def assemble(recording: Recording, settings: Settings) -> Scan:
    return Survey(recording.in_memory(), settings).scan()
