"""Two basis materials from images at two energies."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from odlrecon import materials
from odlrecon.operators.filters.differences import differences, differences_transpose
from odlrecon.operators.filters.image_noise import image_noise
from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.linear_systems import conjugate_gradients
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import one_of, positive

_WORST_CONDITION = 1000
_EDGE_WEIGHT = 0.001


@dataclass(frozen=True, eq=False)
class Decomposition:
    """What `decompose` returns. It unpacks as the two images.

    Attributes
    ----------
    images : (2, ...) array
        The volume fraction of each basis material.
    basis : (2, 2) array
        Attenuation by energy (low, high) and by material.
    materials : tuple or None
        The materials, if they were given by name.
    """

    images: Array
    basis: Array
    materials: tuple[Any, Any] | None

    def __iter__(self) -> Any:
        return iter(self.images)

    def electron_density(self, densities: Any = None) -> Array:
        """The sum of the images weighted by their materials' electron densities, per cm³."""
        if densities is None and self.materials is not None:
            densities = [materials.electron_density(material) for material in self.materials]
        if np.shape(densities) != (2,):
            raise InputError("Give the electron densities of the two basis materials.")
        return np.tensordot(as_array(densities, "densities", dtype=np.float64), self.images, 1)

    def virtual_unenhanced(self) -> Array:
        """The low-energy image with the second material (the contrast) replaced by the first."""
        return self.images.sum(axis=0) * float(self.basis[0, 0])


def decompose(
    low: Any,
    high: Any,
    basis: Any,
    *,
    energies: Any = None,
    method: str = "direct",
    smoothing: float = 4.0,
) -> Decomposition:
    """Write each pixel as a mixture of two materials: ``(low, high) = basis @ fractions``.

    Parameters
    ----------
    low, high : array
        Attenuation images at the two energies, not in HU.
    basis : (2, 2) array, or two materials
        Attenuation by energy (rows: low, high) and by material (columns), in the images' unit. Or
        two materials as in `materials.attenuation`, for images in 1/mm.
    energies : (float, float)
        In keV, for materials given by name.
    method : {"direct", "iterative"}
        Direct inversion amplifies the noise. The iterative method (Niu et al. 2014, Med. Phys.
        41, 041901) weights the fit by the inverse covariance of the direct pair, and adds a
        quadratic smoothness penalty that is relaxed at the images' edges.
    smoothing : float
        For the iterative method: the distance, in pixels, over which the noisiest combination of
        the materials is averaged.

    Examples
    --------
    >>> low, high = ([orc.materials.attenuation("water", keV)] for keV in (47, 61))
    >>> water, bone = orc.decompose(low, high, ["water", "aluminum"], energies=(47, 61))
    >>> round(float(water[0]), 6)
    1.0
    """
    low, high = as_array(low, "low"), as_array(high, "high")
    if low.shape != high.shape:
        raise InputError(f"low has shape {low.shape} and high {high.shape}. Use one grid.")
    matrix, names = _basis(basis, energies)
    if min(low.min(), high.min()) < -100 * max(1, matrix.max()):
        raise InputError("The images look like HU. Convert them with from_hu first.")
    pair = np.stack([low, high])
    fractions = np.tensordot(np.linalg.inv(matrix), pair, 1)
    if one_of(method, "method", ("direct", "iterative")) == "iterative":
        if low.ndim not in (2, 3):
            raise InputError("The iterative method needs 2-D or 3-D images.")
        fractions = _suppress_noise(fractions, pair, matrix, positive(smoothing, "smoothing"))
    return Decomposition(fractions.astype(pair.dtype), matrix, names)


def _basis(basis: Any, energies: Any) -> tuple[Array, Any]:
    names = None
    if energies is not None:
        if len(basis) != 2 or np.shape(energies) != (2,):
            raise InputError("With energies=(low, high), basis must be two materials.")
        names = tuple(basis)
        basis = [[materials.attenuation(name, energy) for name in names] for energy in energies]
    elif any(isinstance(item, str) or isinstance(np.ravel(item)[0], str) for item in basis):
        raise InputError("Materials given by name need energies=(low, high), in keV.")
    matrix = as_array(basis, "basis", dtype=np.float64)
    if matrix.shape != (2, 2) or matrix.min() <= 0:
        raise InputError("basis must be 2 × 2 positive attenuation values, by energy and material.")
    condition = np.linalg.cond(matrix / np.linalg.norm(matrix, axis=0))
    if condition > _WORST_CONDITION:
        raise InputError(
            f"The basis is nearly singular (condition number {condition:.3g}): both materials "
            "change alike with energy. Choose ones that differ more in atomic number, or energies "
            "further apart."
        )
    return matrix, names


def _suppress_noise(direct: Array, pair: Array, basis: Array, smoothing: float) -> Array:
    """Both materials share the penalty, so the covariance's eigenvectors split the problem."""
    noise = np.array([max(image_noise(image), 1e-4 * np.ptp(image)) or 1.0 for image in pair])
    precisions, axes = np.linalg.eigh(basis.T @ (basis / noise[:, None] ** 2))
    weights = np.where(_edges(pair[0], noise.max()) | _edges(pair[1], noise.max()), _EDGE_WEIGHT, 1)
    smoothed = []
    for precision, component in zip(precisions, np.tensordot(axes.T, direct, 1), strict=True):
        stiffness = smoothing**2 * precisions[0] / precision * weights
        solution, converged = conjugate_gradients(
            lambda v, k=stiffness: v + differences_transpose(k * differences(v)),  # type: ignore[misc]
            component,
            tol=1e-6,
            n_iter=2000,
        )
        if not converged:
            warn("The iterative decomposition did not converge. Use less smoothing.")
        smoothed.append(solution)
    return np.tensordot(axes, smoothed, 1)


def _edges(image: Array, noise: float) -> Array:
    """For each pair of neighbours, whether they differ by more than noise would explain."""
    from scipy.ndimage import gaussian_filter

    steps = differences(gaussian_filter(image.astype(np.float64), 1))
    steep = np.sqrt(np.sum(steps**2, axis=0)) > 0.9 * noise  # about 4 σ of such a step
    return np.array([steep | np.roll(steep, 1, axis) for axis in range(image.ndim)])
