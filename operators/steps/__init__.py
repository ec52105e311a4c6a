"""One update of an iterative method, as an operator from images to images.

A step can be composed with others, raised to a power, or handed to `pocs`.
"""
