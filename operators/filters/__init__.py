"""Operators from an image to an image, or from data to data.

The similarity filter of SPIR, the diffusion filters of EM-TV, differences between neighbours,
and the estimate of an image's noise.
"""
