"""X-ray attenuation of materials, and Hounsfield units. Lengths are in mm and energies in keV."""

from __future__ import annotations

from typing import Any

import numpy as np

from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import positive

__all__ = ["attenuation", "electron_density", "from_hu", "to_hu"]

_AVOGADRO = 6.02214076e23

# The plastics of CT test phantoms, by formula and nominal density in g/cm³.
_PLASTICS = {
    "teflon": ("CF2", 2.16),
    "pmp": ("C6H12", 0.83),
    "ldpe": ("C2H4", 0.92),
    "polystyrene": ("C8H8", 1.05),
    "delrin": ("CH2O", 1.41),
    "acrylic": ("C5H8O2", 1.18),
}


def attenuation(material: Any, energy: float) -> float:
    """The linear attenuation coefficient in 1/mm, from xraydb.

    Parameters
    ----------
    material : str or (str, float)
        A name that xraydb knows, an element, one of teflon, pmp, ldpe, polystyrene, delrin and
        acrylic, or a chemical formula and its density in g/cm³.
    energy : float
        In keV.

    Examples
    --------
    >>> round(orc.materials.attenuation("water", 60), 4)
    0.0206
    """
    import xraydb

    if not 1 <= positive(energy, "energy") <= 800:
        raise InputError(f"energy must be in keV, from 1 to 800, not {energy:g}.")
    return float(
        sum(
            density * xraydb.mu_elam(element, 1e3 * energy)
            for element, density in _partial_densities(material)
        )
        / 10
    )


def electron_density(material: Any) -> float:
    """Electrons per cm³, of a material as in `attenuation`."""
    import xraydb

    return _AVOGADRO * sum(
        density * xraydb.atomic_number(element) / xraydb.atomic_mass(element)
        for element, density in _partial_densities(material)
    )


def _partial_densities(material: Any) -> list[tuple[str, float]]:
    import xraydb

    try:
        if not isinstance(material, str):
            formula, density = material
        elif material.lower() in _PLASTICS:
            formula, density = _PLASTICS[material.lower()]
        elif (known := xraydb.get_material(material)) is not None:
            formula, density = known
        else:
            formula = xraydb.atomic_symbol(xraydb.atomic_number(material))
            density = xraydb.atomic_density(formula)
        masses = {e: n * xraydb.atomic_mass(e) for e, n in xraydb.chemparse(formula).items()}
    except (ValueError, TypeError, LookupError):
        masses = {}
    if not masses:
        raise InputError(
            f"The material {material!r} is not known. Give a formula and a density in g/cm³, such "
            'as ("CaCO3", 2.7).'
        )
    density = positive(density, "The density")
    return [(element, density * mass / sum(masses.values())) for element, mass in masses.items()]


def to_hu(image: Any, water: float) -> Array:
    """Hounsfield units, given the attenuation of water in the image's unit.

    Examples
    --------
    >>> orc.to_hu([0, 0.02, 0.03], water=0.02).round().tolist()
    [-1000.0, 0.0, 500.0]
    """
    return 1000 * (as_array(image, "image") / positive(water, "water") - 1)


def from_hu(image: Any, water: float) -> Array:
    """Attenuation in the unit of ``water``. Values below −1000 HU become zero."""
    return np.maximum(1 + as_array(image, "image") / 1000, 0) * positive(water, "water")
