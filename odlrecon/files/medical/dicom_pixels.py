"""The pixels of a DICOM file. imagecodecs decodes the JPEG family, as a plug-in of pydicom."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING

from odlrecon.files.medical.dicom_files import frame_count, path_of
from odlrecon.files.recording import require_room
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array

if TYPE_CHECKING:
    from pydicom import Dataset
    from pydicom.pixels.decoders.base import Decoder, DecodeRunner

_JPEG = "1.2.840.10008.1.2.4."
_CODECS = {
    **{_JPEG + end: "jpeg_decode" for end in ("50", "51", "57", "70")},
    **{_JPEG + end: "jpegls_decode" for end in ("80", "81")},
    **{_JPEG + end: "jpeg2k_decode" for end in ("90", "91", "201", "202", "203")},
}


def frames_of(file: Dataset) -> Array:
    """The stored values, with the axes ``(frame, row, column)``."""
    shape = (frame_count(file), file.Rows, file.Columns)
    require_room(shape)
    syntax = file.file_meta.get("TransferSyntaxUID")
    if syntax in _CODECS:
        return _decoder(syntax).as_array(file)[0].reshape(shape)
    if syntax and str(syntax).startswith(_JPEG):
        raise InputError(
            f"{path_of(file)} is compressed as {syntax.name}, which cannot be read. Export it "
            "without compression."
        )
    return file.pixel_array.reshape(shape)


@cache
def _decoder(syntax: str) -> Decoder:
    """A decoder of our own, so that pydicom's stay as they are."""
    from pydicom.pixels.decoders.base import Decoder
    from pydicom.uid import UID

    decoder = Decoder(UID(syntax))
    decoder.add_plugin("imagecodecs", (__name__, "_decode"))
    return decoder


def is_available(syntax: str) -> bool:
    """pydicom asks this of a plug-in's module."""
    return syntax in _CODECS


def _decode(stream: bytes, runner: DecodeRunner) -> bytearray:
    import imagecodecs

    frame = getattr(imagecodecs, _CODECS[runner.transfer_syntax])(stream)
    return bytearray(frame.astype(f"<{frame.dtype.kind}{runner.bits_allocated // 8}").tobytes())
