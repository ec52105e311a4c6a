"""Readers for hospital files: DICOM images, DICOM nuclear medicine and Interfile."""
