"""What goes with the ``pwls`` fixture."""

import numpy as np

import odlrecon as orc

PHOTONS = np.linspace(4e3, 2e4, 26)


def refinements(A):
    return {"projector": A, "control": orc.FilteredBackProjection(A)}
