"""Head phantoms."""

import numpy as np

from odlrecon.operators.errors import positive
from odlrecon.phantoms.shapes import Phantom, ellipse

# Shepp and Logan (1974, IEEE Trans. Nucl. Sci. 21, 21), with the higher contrasts of Toft (1996):
# value, semi-axes, centre, rotation.
_SHEPP_LOGAN = [
    (1.0, (0.69, 0.92), (0, 0), 0),
    (-0.8, (0.6624, 0.874), (0, -0.0184), 0),
    (-0.2, (0.11, 0.31), (0.22, 0), -np.pi / 10),
    (-0.2, (0.16, 0.41), (-0.22, 0), np.pi / 10),
    (0.1, (0.21, 0.25), (0, 0.35), 0),
    (0.1, (0.046, 0.046), (0, 0.1), 0),
    (0.1, (0.046, 0.046), (0, -0.1), 0),
    (0.1, (0.046, 0.023), (-0.08, -0.605), 0),
    (0.1, (0.023, 0.023), (0, -0.606), 0),
    (0.1, (0.023, 0.046), (0.06, -0.605), 0),
]


def shepp_logan(width: float, *, value: float = 1.0) -> Phantom:
    """The modified Shepp-Logan head, in a square field of the given width.

    ``value`` is the skull's, and the brain has a fifth of it.
    """
    half, head = positive(width, "width") / 2, Phantom()
    for share, radii, center, rotation in _SHEPP_LOGAN:
        head += ellipse(
            half * np.array(radii), value=share, center=half * np.array(center), rotation=rotation
        )
    return value * head
