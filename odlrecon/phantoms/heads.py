"""Head phantoms."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.support.validation import positive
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


def head() -> Phantom:
    """A head in mm and 1/mm, with water at 0.02: scalp, skull, brain, eyes, bones and a sinus.

    The brain is uniform for 32 mm around (0, −16).
    """
    hu = (
        ellipse((76, 98), value=1000) + ellipse((71, 93), value=900) + ellipse((65, 86), value=-870)
    )
    hu += ellipse((7, 16), value=700, center=(0, 62)) + ellipse(
        (4, 12), value=-1730, center=(0, 62)
    )
    for side in (-1, 1):
        hu += ellipse((14, 15), value=-110, center=(side * 27, 57))
        hu += ellipse((11, 11), value=100, center=(side * 27, 58))
        hu += ellipse((15, 5), value=1100, center=(side * 44, 30), rotation=-side * 0.5)
    return 0.02 / 1000 * hu
