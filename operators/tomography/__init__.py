"""Scans and their operators.

Geometries, the CT and SPECT projectors, the collimator, filtered back-projection with its
redundancy weights, subsets of views, and other grids for the same scan. ``forward_model`` finds
the projector in a composed operator. The compiled loops are in ``kernels``.
"""
