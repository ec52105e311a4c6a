"""Designs of a penalty's local strength κ, for uniform resolution or noise (Cho and Fessler 2015).

Use one as ``LeastSquares(A, y, w * extra) + beta * Roughness(space, kappa=kappa)``. The equation
numbers in this folder are those of the paper.
"""
