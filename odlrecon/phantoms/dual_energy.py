"""Phantoms for dual-energy CT, in mm and 1/mm. Each is a cylinder of water 200 mm across."""

from __future__ import annotations

import numpy as np

from odlrecon.materials import attenuation
from odlrecon.operators.support.errors import InputError
from odlrecon.phantoms.shapes import Phantom, box, disc, on_circle

# HU at 47 keV (Wang 2017, Table 2-I) and at 61 keV (our values, chosen to give the paper's three
# scenarios). The comment on each rod names its scenario.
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
_CALCIUM = (400, 300)
_IODINE = (480, 300)
LINES = {
    "line 1": ("4", (-20.25, 20.25)),
    "line 2": ("3", (0.25, 20.25)),
    "line 3": ("5", (20.25, 20.25)),
}
"""For each line, the rod of the same material, and its centre: a pixel centre of the paper's grid."""

INSERTS = ("teflon", "pmp", "ldpe", "polystyrene", "delrin")


def rods(energy: int) -> Phantom:
    """The digital phantom of Wang (2017, section 2.2.3): eight rods in water, 200 mm across.

    At 61 keV, rods 2, 4, 6 and 8 differ from each other and from water (scenario I). Rods 3 and 7
    have the same value (scenario II), and rods 1 and 5 are invisible (scenario III). A vessel of 10
    mm holds iodine around 5 mm of calcium, and the two have the same value at 61 keV. There is one
    line of 0.5 × 3.5 mm for each scenario. The paper gives no layout, so the rods' diameter (24 mm)
    and all positions are ours.

    The regions are "1" to "8" in the rods, and "9" in the background.

    Parameters
    ----------
    energy : {47, 61}
        The energy of the photons in keV.

    Returns
    -------
    Phantom
        The attenuation in 1/mm at this energy. Lengths are in mm.

    Examples
    --------
    >>> phantom = orc.phantoms.rods(47)
    >>> space = orc.image_space((100, 100), 2)
    >>> rod = phantom.image(space)[phantom.rois(space)["3"]]
    >>> round(float(orc.to_hu(rod, orc.materials.attenuation("water", 47)).mean()))
    1017
    """
    if energy not in (47, 61):
        raise InputError(f"This phantom is defined at 47 and 61 keV, not at {energy!r}.")
    column = 0 if energy == 47 else 1
    centres = {name: on_circle(62, 90 - 45 * index) for index, name in enumerate(_RODS)}
    hu = disc(100, value=1000)
    for name, centre in centres.items():
        hu += disc(12, value=_RODS[name][column], center=centre)
    hu += disc(5, value=_IODINE[column], center=(0, -28))
    hu += disc(2.5, value=_CALCIUM[column] - _IODINE[column], center=(0, -28))
    for rod, centre in LINES.values():
        hu += box((0.25, 1.75), value=_RODS[rod][column], center=centre)
    regions = {name: disc(9, center=centre) for name, centre in centres.items()}
    regions["9"] = disc(12)
    return attenuation("water", energy) / 1000 * hu + Phantom(regions=regions)


def contrast_rods(energy: float) -> Phantom:
    """Five plastic rods of 12.5 mm in water, 200 mm across, like those of a Catphan.

    The regions are named after the materials: "teflon", "pmp", "ldpe", "polystyrene" and "delrin".
    `materials.electron_density` gives the true electron density of each.

    Parameters
    ----------
    energy : float
        The energy of the photons in keV, from 1 to 800.

    Returns
    -------
    Phantom
        The attenuation in 1/mm at this energy. Lengths are in mm.

    Examples
    --------
    >>> phantom = orc.phantoms.contrast_rods(60)
    >>> space = orc.image_space((100, 100), 2)
    >>> rod = phantom.image(space)[phantom.rois(space)["teflon"]]
    >>> round(float(rod.mean()), 3)
    0.041
    """
    water = attenuation("water", energy)
    phantom = disc(100, value=water)
    for index, name in enumerate(INSERTS):
        centre = on_circle(58.5, 100 + 72 * index)
        phantom += disc(6.25, value=attenuation(name, energy) - water, center=centre)
        phantom += Phantom(regions={name: disc(4, center=centre)})
    return phantom


def line_pairs(energy: float) -> Phantom:
    """Aluminium bars in water, 200 mm across, like those of a Catphan.

    There are ten groups of bars, with 1 to 10 line pairs per cm. The regions "1" to "10" cover the
    groups, and "background" is the centre.

    Parameters
    ----------
    energy : float
        The energy of the photons in keV, from 1 to 800.

    Returns
    -------
    Phantom
        The attenuation in 1/mm at this energy. Lengths are in mm.

    Examples
    --------
    >>> list(orc.phantoms.line_pairs(60).regions)
    ['background', '1', '2', '3', '4', '5', '6', '7', '8', '9', '10']
    """
    water = attenuation("water", energy)
    phantom = disc(100, value=water) + Phantom(regions={"background": disc(15)})
    contrast = attenuation("aluminum", energy) - water
    for pairs, degrees in enumerate([0, 38, 70, 100, 130, 165, 200, 235, 270, 305], start=1):
        period = 10 / pairs  # in mm
        bars = min(pairs + 1, 5)
        length = (bars - 0.5) * period
        group = Phantom(regions={str(pairs): box((1.5, length / 2), center=(48, 0))})
        for bar in range(bars):
            y = (bar - (bars - 1) / 2) * period
            group += box((2.5, period / 4), value=contrast, center=(48, y))
        phantom += group.moved(rotation=np.deg2rad(degrees))
    return phantom
