"""From a detector's readings to line integrals, and what the data say about the scan.

The logarithm, bad cells and rings, truncation, the rotation axis, beam hardening, and the
object's support.
"""
