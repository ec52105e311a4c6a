"""X-ray attenuation of materials, and Hounsfield units. Lengths are in mm and energies in keV."""

from __future__ import annotations

import importlib
import warnings
from functools import cache
from types import ModuleType
from typing import TypeAlias

import numpy as np

from odlrecon.operators.algebra.elements import for_numpy
from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.places import grid_of, on_grid_of
from odlrecon.operators.support.types import Array, ArrayLike, Element
from odlrecon.operators.support.validation import positive

__all__ = ["attenuation", "attenuation_from_ct", "electron_density", "from_hu", "to_hu"]

Material: TypeAlias = str | tuple[str, float]
"""A material's name, or its chemical formula and its density in g/cm³."""

_AVOGADRO = 6.02214076e23
_EV_PER_KEV = 1e3
_MM_PER_CM = 10

# ICRU Report 44's composition, as atoms in 100 g, and its density.
_CORTICAL_BONE = ("H3.373C1.290N0.300O2.719Na0.004Mg0.008P0.333S0.009Ca0.561", 1.92)

# The plastics of CT test phantoms, by formula and nominal density in g/cm³.
_PLASTICS = {
    "teflon": ("CF2", 2.16),
    "pmp": ("C6H12", 0.83),
    "ldpe": ("C2H4", 0.92),
    "polystyrene": ("C8H8", 1.05),
    "delrin": ("CH2O", 1.41),
    "acrylic": ("C5H8O2", 1.18),
}


def attenuation(material: Material, energy: float) -> float:
    """The linear attenuation coefficient of a material, from the tables of xraydb.

    It is ``Σ ρₑ (μ/ρ)ₑ`` over the elements e, where ρₑ is the element's mass in a unit volume.

    Parameters
    ----------
    material : str or (str, float)
        A name that xraydb knows, such as "water"; an element; or one of "teflon", "pmp", "ldpe",
        "polystyrene", "delrin" and "acrylic". Or a chemical formula and its density in g/cm³.
    energy : float
        The energy of the photons in keV, from 1 to 800.

    Returns
    -------
    float
        The coefficient μ in 1/mm.

    Examples
    --------
    >>> round(orc.materials.attenuation("water", 60), 4)
    0.0206
    """
    xraydb = _xraydb()
    if not 1 <= positive(energy, "energy") <= 800:
        raise InputError(f"energy must be in keV, from 1 to 800, not {energy:g}.")
    per_cm = sum(
        density * xraydb.mu_elam(element, _EV_PER_KEV * energy)
        for element, density in _partial_densities(material)
    )
    return float(per_cm / _MM_PER_CM)


def electron_density(material: Material) -> float:
    """The number of electrons in one cm³ of a material.

    It is Avogadro's number times ``Σ ρₑ Zₑ / Aₑ`` over the elements e. Here ρₑ is the element's
    mass in one cm³, Zₑ its atomic number and Aₑ its atomic mass.

    Parameters
    ----------
    material : str or (str, float)
        A name that xraydb knows, such as "water"; an element; or one of "teflon", "pmp", "ldpe",
        "polystyrene", "delrin" and "acrylic". Or a chemical formula and its density in g/cm³.

    Returns
    -------
    float
        Electrons per cm³.

    Examples
    --------
    >>> round(orc.materials.electron_density("water") / 1e23, 2)
    3.34
    """
    xraydb = _xraydb()
    return _AVOGADRO * sum(
        density * xraydb.atomic_number(element) / xraydb.atomic_mass(element)
        for element, density in _partial_densities(material)
    )


def _partial_densities(material: Material) -> list[tuple[str, float]]:
    """Each element of the material, with its mass in g per cm³ of the material."""
    xraydb = _xraydb()
    try:
        if not isinstance(material, str):
            formula, density = material
        elif material.lower() in _PLASTICS:
            formula, density = _PLASTICS[material.lower()]
        elif (known := xraydb.get_material(material)) is not None and _names(material, known[0]):
            formula, density = known
        else:
            formula = xraydb.atomic_symbol(xraydb.atomic_number(material))
            if material.isupper() and material.upper() == formula.upper() != formula:
                raise LookupError  # xraydb ignores case, but CO is not cobalt
            density = xraydb.atomic_density(formula)
        atoms = xraydb.chemparse(formula)
        masses = {element: count * xraydb.atomic_mass(element) for element, count in atoms.items()}
    except (ValueError, TypeError, LookupError):
        masses = {}
    if not masses:
        raise InputError(
            f"The material {material!r} is not known. Give a formula and a density in g/cm³, such "
            'as ("CaCO3", 2.7).'
        )
    density = positive(density, "The density")
    total = sum(masses.values())
    return [(element, density * mass / total) for element, mass in masses.items()]


def to_hu(image: ArrayLike, water: float) -> Array:
    """Convert attenuation to Hounsfield units (HU).

    The formula is ``1000 (image / water − 1)``, so air is −1000 HU and water is 0 HU.

    Parameters
    ----------
    image : array-like
        Attenuation coefficients.
    water : float
        The attenuation coefficient of water, in the image's unit.

    Returns
    -------
    ndarray
        The image in HU.

    Examples
    --------
    >>> orc.to_hu([0, 0.02, 0.03], water=0.02).round().tolist()
    [-1000.0, 0.0, 500.0]
    """
    return on_grid_of(1000 * (as_array(image, "image") / positive(water, "water") - 1), image)


def from_hu(image: ArrayLike, water: float) -> Array:
    """Convert Hounsfield units (HU) to attenuation.

    The formula is ``water · (1 + image / 1000)``. Values below −1000 HU become zero.

    Parameters
    ----------
    image : array-like
        Values in HU.
    water : float
        The attenuation coefficient of water, such as 0.02 per mm.

    Returns
    -------
    ndarray
        Attenuation coefficients, in the unit of ``water``.

    Examples
    --------
    >>> orc.from_hu([-1024, 0, 500], water=0.02).round(3).tolist()
    [0.0, 0.02, 0.03]
    """
    relative_to_water = 1 + as_array(image, "image") / 1000
    return on_grid_of(np.maximum(relative_to_water, 0) * positive(water, "water"), image)


def attenuation_from_ct(ct: ArrayLike, energy: float, *, ct_energy: float = 70) -> Element | Array:
    """The attenuation map for a photopeak, from a CT image, by the bilinear rule.

    Below 0 HU a voxel is taken to be water and air, and above it water and cortical bone
    (Blankespoor et al. 1996, IEEE Trans. Nucl. Sci. 43, 2263). Contrast agent and metal count as
    bone, which gives them too much attenuation.

    Parameters
    ----------
    ct : array-like
        The image in HU, such as `load_image` gives.
    energy : float
        The energy of the photopeak in keV, such as ``scan.energy``.
    ct_energy : float, default 70
        The effective energy of the CT's beam in keV. The default suits a tube at 120 kV.

    Returns
    -------
    Element or array
        μ in 1/mm. It keeps the grid and the place of ``ct``. A plain array gives a plain array.

    Examples
    --------
    >>> orc.attenuation_from_ct([-1000, 0, 1000], energy=140).round(4).tolist()
    [0.0, 0.0154, 0.0244]
    """
    hu = as_array(ct, "ct")
    water, ct_water = (attenuation("water", e) for e in (energy, ct_energy))
    bone, ct_bone = (attenuation(_CORTICAL_BONE, e) for e in (energy, ct_energy))
    slope = ct_water * (bone - water) / (ct_bone - ct_water)
    mu = water / 1000 * np.clip(hu + 1000, 0, 1000) + slope / 1000 * np.maximum(hu, 0)
    grid = grid_of(ct)
    if grid is None or not getattr(ct, "has_spacing", True):
        return mu
    return for_numpy(grid.element(mu))


def _names(material: str, formula: str) -> bool:
    """False if ``material`` is another formula that differs only in case, as CO does from Co."""
    return material == formula or material.lower() != formula.lower() or material.islower()


@cache
def _xraydb() -> ModuleType:
    """Importing it adds a filter for all warnings, which would overrule the user's own."""
    with warnings.catch_warnings():
        return importlib.import_module("xraydb")
