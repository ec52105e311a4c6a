"""Readers for hospital files (DICOM images, DICOM nuclear medicine and Interfile), and what a SPECT
study needs besides: its energy windows, its place in the patient and its attenuation map.
"""
