"""Numerical tests of an adjoint and of a gradient."""
