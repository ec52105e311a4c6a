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
    """The modified Shepp-Logan head.

    The ellipses are those of Shepp and Logan (1974), with the higher contrasts of Toft (1996).

    Parameters
    ----------
    width : float
        The side of the square field. The head is 0.69 times as wide and 0.92 times as tall.
    value : float, default 1.0
        The value of the skull. The brain has a fifth of it.

    Returns
    -------
    Phantom
        The head, made of ten ellipses.

    Examples
    --------
    >>> image = orc.phantoms.shepp_logan(64).image(orc.image_space((64, 64)))
    >>> round(float(image[32, 31]), 2)  # in the brain
    0.2
    """
    half = positive(width, "width") / 2
    head = Phantom()
    for share, unit_radii, unit_center, rotation in _SHEPP_LOGAN:
        radii = half * np.array(unit_radii)
        center = half * np.array(unit_center)
        head += ellipse(radii, value=share, center=center, rotation=rotation)
    return value * head


def head() -> Phantom:
    """A head of 152 × 196 mm, with scalp, skull, brain, eyes, bones and a sinus.

    The brain is uniform within 32 mm of the point (0, −16).

    Returns
    -------
    Phantom
        The attenuation in 1/mm, with water at 0.02. Lengths are in mm.

    Examples
    --------
    >>> image = orc.phantoms.head().image(orc.image_space((64, 64), 3.2))
    >>> round(float(orc.to_hu(image, 0.02)[32, 27]))  # in the brain
    30
    """
    hu = ellipse((76, 98), value=1000)  # scalp
    hu += ellipse((71, 93), value=900)  # skull
    hu += ellipse((65, 86), value=-870)  # brain
    hu += ellipse((7, 16), value=700, center=(0, 62))  # bone around the sinus
    hu += ellipse((4, 12), value=-1730, center=(0, 62))  # air in the sinus
    for side in (-1, 1):
        hu += ellipse((14, 15), value=-110, center=(side * 27, 57))  # fat
        hu += ellipse((11, 11), value=100, center=(side * 27, 58))  # eye
        hu += ellipse((15, 5), value=1100, center=(side * 44, 30), rotation=-side * 0.5)  # bone
    return 0.02 / 1000 * hu
