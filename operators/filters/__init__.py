"""Operators from an image to an image, or from data to data.

This folder holds the similarity filter of SPIR, the diffusion filters of EM-TV, differences
between neighbours, and an estimate of an image's noise.
"""
