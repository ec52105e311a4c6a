"""Prepare measured data for reconstruction.

These modules take the logarithm, set bad readings aside, and correct rings and beam hardening. They
also find the scan's geometry and the object's support.
"""
