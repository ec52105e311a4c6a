"""Scans and their operators.

Geometries, the CT and SPECT projectors, the collimator, filtered back-projection with its
redundancy weights, and subsets of views. The compiled loops are in ``kernels``.
"""
