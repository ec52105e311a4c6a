"""Small DICOM files."""

import numpy as np
import pydicom
from pydicom.uid import ExplicitVRLittleEndian, generate_uid


def item(**values):
    dataset = pydicom.Dataset()
    dataset.update(values)
    return dataset


def write_dicom(path, pixels, sop_class="1.2.840.10008.5.1.4.1.1.2", **values):
    dataset = item(SOPClassUID=sop_class, SOPInstanceUID=generate_uid(), SeriesInstanceUID="1.2.3")
    dataset.file_meta = pydicom.dataset.FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dataset.set_pixel_data(np.ascontiguousarray(pixels), "MONOCHROME2", 16)
    dataset.update(values)
    dataset.save_as(path, enforce_file_format=True)
    return path
