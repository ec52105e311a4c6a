"""Samples of the density exp(−objective): the two samplers, their checks, and their result."""
