"""The public scans: their files, how to read them, and who made them."""

from __future__ import annotations

import math
import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from odlrecon.datasets.fetching import Unavailable, fetch
from odlrecon.files import loading
from odlrecon.files.images import Image, image_from, stored_image
from odlrecon.files.scan import Scan
from odlrecon.operators.support.errors import collecting
from odlrecon.operators.support.types import Element
from odlrecon.operators.support.validation import one_of

_HELSINKI = (
    "Meaney, Silva de Moura and Siltanen, Helsinki Tomography Challenge 2022, "
    "doi:10.5281/zenodo.6984868, CC BY 4.0"
)
_CATPHAN = "AC Chamberlain, LinaQA test files, under a BSD-like licence"
_HELSINKI_PIXEL = 0.14832232  # mm


class _Entry(NamedTuple):
    files: list[str]
    read: Callable[..., Scan | Image]
    credit: str


def _image(path: Path, spacing: float | None = None) -> Image:
    stored = stored_image(path)
    return image_from(stored._replace(spacing=[spacing] * 2) if spacing else stored, str(path))


def _segmentation(path: Path) -> Image:
    image = _image(path, _HELSINKI_PIXEL)
    image.data[...] = image.data > 0
    return image


def _interfile(header: Path, data: Path) -> Scan:
    """The two files may have come from different folders."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(data, folder)
        return loading.load(shutil.copy(header, folder))


_WALNUT = partial(
    loading.load,
    transposed=True,
    arc=2 * math.pi,
    det_spacing=0.35,
    source_origin=110,
    source_detector=300,
    center=162.7,
)
ENTRIES = {
    "walnut": _Entry(
        ["walnut/walnut_sinogram.png"],
        _WALNUT,
        "Hämäläinen, Harhanen, Kallonen, Kujanpää, Niemi and Siltanen, doi:10.5281/zenodo.1254206, "
        "CC BY 4.0; the PNG copy of gratopy",
    ),
    "htc2022": _Entry(["htc2022/htc2022_ta_sparse_example.mat"], loading.load, _HELSINKI),
    "htc2022-segmentation": _Entry(
        ["htc2022/htc2022_ta_full_recon_fbp_seg.png"], _segmentation, _HELSINKI
    ),
    "tooth": _Entry(
        ["tooth/tooth.h5"],
        loading.load,
        "TomoPy's sample, UChicago Argonne, LLC, under a BSD-style licence",
    ),
    "spect-simset": _Entry(
        ["spect-simset/input.hs", "spect-simset/input.s"],
        _interfile,
        "University of Barcelona, distributed with STIR under Apache-2.0",
    ),
    "head": _Entry(
        ["ct-slices/head.dcm"], _image, "Aliza Medical Imaging, from dcm_qa_ct, under BSD-2"
    ),
    "thorax-transmission": _Entry(
        ["thorax-transmission/phan_trans.mat", "thorax-transmission/phan_blank.mat"],
        lambda path, blank: loading.load(path, flat=blank, arc=math.pi),
        "Jeff Fessler, MIRTdata, under the MIT licence",
    ),
    "catphan-inserts": _Entry(["ct-slices/catphan-inserts.dcm"], _image, _CATPHAN),
    "catphan-line-pairs": _Entry(["ct-slices/catphan-line-pairs.dcm"], _image, _CATPHAN),
    "dendrite": _Entry(
        ["dendrite/RealDataDend.mat"],
        loading.load,
        "Daniil Kazantsev and others, ToMoBAR, under Apache-2.0 and GPL-3.0",
    ),
    "ccpi-stack": _Entry(
        ["stacks/sino.npy", "stacks/angles.npy"],
        lambda path, angles: loading.load(path, angles=angles),
        "CCPi-Reconstruction's sample, under Apache-2.0",
    ),
    "svmbir-sinogram": _Entry(
        ["stacks/sinodata.npy"], loading.load, "svmbir's sample, under BSD-3"
    ),
    "zeiss": _Entry(
        ["zeiss/txrm_test_chip_tomo.txrm"],
        loading.load,
        "TomoPy's test data, under a BSD-style licence",
    ),
}


def load(name: str) -> Scan | Element:
    """Load a public scan or image by its name.

    It looks in the folder that the environment variable ``ODLRECON_DATA`` names, and then in this
    user's cache. Otherwise it downloads the file from a pinned address, or from below the address in
    ``ODLRECON_MIRROR``. Every file's checksum is tested. If the file cannot be had, an `InputError`
    says why, and where to put it.

    ===================== ========================================================================
    Name                  Holds
    ===================== ========================================================================
    walnut                A fan-beam scan of a walnut: 120 views, on an arbitrary scale
    htc2022               A fan-beam scan over 60° of an acrylic disc with holes
    htc2022-segmentation  An image: the organisers' segmentation of that disc, from a full scan
    tooth                 Two rows of a parallel-beam scan from a synchrotron
    spect-simset          Monte Carlo SPECT of a cylinder with six cold rods
    head                  An image: a CT slice of a head, in HU
    thorax-transmission   A transmission scan of a thorax phantom, with few counts
    ===================== ========================================================================

    These have no pinned address, and must be in ``ODLRECON_DATA`` or on a mirror: the CT images
    "catphan-inserts" and "catphan-line-pairs", the truncated scan "dendrite", the stack "ccpi-stack",
    the simulated "svmbir-sinogram", and "zeiss", which has only seven views.

    The blur of "spect-simset" is not in its file. It is ``Collimator(1.466, 0.0163, radius=150)``.

    Parameters
    ----------
    name : str
        One of those names.

    Returns
    -------
    Scan or Element
        The scan with its geometry, or the image with its pixel size. Its ``credit`` says who made it,
        and under which licence.

    Examples
    --------
    >>> scan = orc.datasets.load("walnut")  # doctest: +SKIP
    >>> orc.show(orc.fbp(scan.projector(), scan.data))  # doctest: +SKIP
    """
    entry = ENTRIES[one_of(name, "name", ENTRIES)]
    try:
        paths = [fetch(file) for file in entry.files]
    except Unavailable as error:
        both = f" It needs {' and '.join(entry.files)}." if len(entry.files) > 1 else ""
        raise Unavailable(f"{error}{both} Its source: {entry.credit}.") from error.__cause__
    with collecting() as faults:  # they are not about anything that the user did
        found = entry.read(*paths)
    if isinstance(found, Scan):
        if faults:
            found.notes["faults"] = " ".join(faults)
        found.notes["credit"] = entry.credit
    else:
        found.credit = entry.credit
    return found
