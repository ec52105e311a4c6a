"""Phantoms for dual-energy CT, in mm and 1/mm. Each is a cylinder of water 200 mm across."""

from __future__ import annotations

import numpy as np

from odlrecon.materials import attenuation
from odlrecon.operators.support.errors import InputError
from odlrecon.phantoms.shapes import Phantom, box, disc, on_circle

# HU at 47 keV (Wang 2017, Table 2-I) and at 61 keV (ours, to make the paper's three scenarios).
_RODS = {
    "1": (-87, 0),  # III
    "2": (-58, -70),  # I
    "3": (1017, 700),  # II
    "4": (127, 140),  # I
    "5": (94, 0),  # III
    "6": (63, 80),  # I
    "7": (850, 700),  # II
    "8": (-112, -130),  # I
}
_CALCIUM, _IODINE = (400, 300), (480, 300)
LINES = {
    "line 1": ("4", (-20.25, 20.25)),
    "line 2": ("3", (0.25, 20.25)),
    "line 3": ("5", (20.25, 20.25)),
}
"""The rod that each line is made of, and its centre: that of a pixel on the paper's grid."""

INSERTS = ("teflon", "pmp", "ldpe", "polystyrene", "delrin")


def rods(energy: int) -> Phantom:
    """The digital phantom of Wang (2017, section 2.2.3), at 47 or 61 keV.

    At 61 keV, rods 2, 4, 6 and 8 differ from each other and from water (scenario I), rods 3 and 7
    are alike (II), and rods 1 and 5 are invisible (III). A vessel of 10 mm holds iodine around 5
    mm of calcium, alike at 61 keV. Three lines of 0.5 × 3.5 mm follow the three scenarios. The
    paper gives no layout, so the rods' size (24 mm) and all positions are ours.

    The regions are "1" to "8", and "9" in the background.
    """
    if energy not in (47, 61):
        raise InputError(f"This phantom is defined at 47 and 61 keV, not at {energy!r}.")
    column = int(energy == 61)
    centres = {name: on_circle(62, 90 - 45 * index) for index, name in enumerate(_RODS)}
    hu = disc(100, value=1000)
    for name, centre in centres.items():
        hu += disc(12, value=_RODS[name][column], center=centre)
    hu += disc(5, value=_IODINE[column], center=(0, -28))
    hu += disc(2.5, value=_CALCIUM[column] - _IODINE[column], center=(0, -28))
    for rod, centre in LINES.values():
        hu += box((0.25, 1.75), value=_RODS[rod][column], center=centre)
    regions = {name: disc(9, center=centre) for name, centre in centres.items()}
    return attenuation("water", energy) / 1000 * hu + Phantom(regions=regions | {"9": disc(12)})


def contrast_rods(energy: float) -> Phantom:
    """Rods of 12.5 mm, like a Catphan's, at ``energy`` keV.

    The regions are named after the materials, whose `materials.electron_density` is known: teflon,
    pmp, ldpe, polystyrene and delrin.
    """
    water = attenuation("water", energy)
    phantom = disc(100, value=water)
    for index, name in enumerate(INSERTS):
        centre = on_circle(58.5, 100 + 72 * index)
        phantom += disc(6.25, value=attenuation(name, energy) - water, center=centre)
        phantom += Phantom(regions={name: disc(4, center=centre)})
    return phantom


def line_pairs(energy: float) -> Phantom:
    """Aluminium bars at 1 to 10 line pairs per cm, like a Catphan's, at ``energy`` keV.

    The regions "1" to "10" cover each group of bars, and "background" is the centre.
    """
    water = attenuation("water", energy)
    phantom = disc(100, value=water) + Phantom(regions={"background": disc(15)})
    contrast = attenuation("aluminum", energy) - water
    for pairs, degrees in enumerate([0, 38, 70, 100, 130, 165, 200, 235, 270, 305], start=1):
        period, bars = 10 / pairs, min(pairs + 1, 5)
        group = Phantom(regions={str(pairs): box((1.5, (bars - 0.5) * period / 2), center=(48, 0))})
        for bar in range(bars):
            group += box(
                (2.5, period / 4), value=contrast, center=(48, (bar - (bars - 1) / 2) * period)
            )
        phantom += group.moved(rotation=np.deg2rad(degrees))
    return phantom
