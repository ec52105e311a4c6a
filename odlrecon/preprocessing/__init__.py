"""Prepare measured data for reconstruction.

These modules take the logarithm, and correct bad cells, rings and beam hardening. They also find
truncation, the rotation axis and the object's support.
"""
