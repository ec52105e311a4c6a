"""A tiny weighted scan, and the methods' objectives written out with dense matrices."""

import numpy as np
import scipy.optimize

import odlrecon as orc
from tests.helpers import beam, blobs, dense, random, turn

SPACE = orc.image_space((10, 9), 8, dtype="float64")
A = orc.Projector(SPACE, beam("parallel", turn(12, 180), 16, 7))
MATRIX, TRUTH = dense(A), 50 * blobs().image(SPACE)
Y, WEIGHTS = A(TRUTH).data * random(A.range, 1, 0.8, 1.2), random(A.range, 2, 0.1, 2) ** 2
PRIOR, EPS = TRUTH * random(SPACE, 3, 0.9, 1.1), 0.01
TIGHT = {"weights": WEIGHTS, "eps": EPS, "tol": 1e-9}

_UNITS = np.eye(SPACE.size).reshape(*SPACE.shape, -1)
DIFFERENCES = np.array(
    [np.diff(_UNITS, axis=a, prepend=_UNITS.take([0], a)).reshape(SPACE.size, -1) for a in (0, 1)]
)


def total_variation(x):
    """The value and the gradient at a flat array."""
    steps = DIFFERENCES @ x
    lengths = np.sqrt(np.sum(steps**2, axis=0) + EPS)
    return lengths.sum(), np.einsum("aij,ai->j", DIFFERENCES, steps / lengths)


def minimiser(*penalties):
    """Of the weighted squares plus each ``(factor, B, shift)`` as ``factor · TV(B x − shift)``."""

    def objective(x):
        residual = MATRIX @ x - Y.ravel()
        weighted = WEIGHTS.ravel() * residual
        value, gradient = 0.5 * residual @ weighted, MATRIX.T @ weighted
        for factor, B, shift in penalties:
            part, slope = total_variation(B @ x - np.ravel(shift))
            value, gradient = value + factor * part, gradient + factor * B.T @ slope
        return value, gradient

    return scipy.optimize.minimize(
        objective,
        np.zeros(SPACE.size),
        jac=True,
        bounds=scipy.optimize.Bounds(0, np.inf),
        options={"ftol": 0, "gtol": 0},
    ).x.reshape(SPACE.shape)


IDENTITY = np.eye(SPACE.size)
