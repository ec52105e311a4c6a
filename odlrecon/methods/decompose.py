"""Decompose images at two energies into images of two basis materials."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from odlrecon import materials
from odlrecon.materials import Material
from odlrecon.operators.filters.differences import differences, differences_transpose
from odlrecon.operators.filters.image_noise import image_noise
from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.linear_systems import conjugate_gradients
from odlrecon.operators.support.types import Array, ArrayLike
from odlrecon.operators.support.validation import one_of, positive

_WORST_CONDITION = 1000  # the largest condition number of a usable basis
_EDGE_WEIGHT = 0.001  # the penalty's weight across an edge; elsewhere it is 1
_EDGE_THRESHOLD = 0.9  # times the noise: about 4 σ of a difference in the smoothed image


@dataclass(frozen=True, eq=False)
class Decomposition:
    """The two material images that `decompose` returns. It unpacks as a pair.

    Attributes
    ----------
    images : (2, ...) array
        The volume fraction of each basis material in each pixel.
    basis : (2, 2) array
        Attenuation by energy (rows: low, high) and by material (columns).
    materials : tuple or None
        The two materials, if they were given by name.

    Examples
    --------
    >>> parts = orc.decompose([3.0], [1.25], [[2, 6], [1, 2]])
    >>> parts.images.round(6).tolist()
    [[0.75], [0.25]]
    >>> parts.virtual_unenhanced().round(6).tolist()
    [2.0]
    """

    images: Array
    basis: Array
    materials: tuple[Material, Material] | None

    def __iter__(self) -> Iterator[Array]:
        return iter(self.images)

    def electron_density(self, densities: ArrayLike | None = None) -> Array:
        """The electron density ``ρ₁ f₁ + ρ₂ f₂``, from the two volume fractions f.

        Parameters
        ----------
        densities : (float, float), optional
            The electron densities ρ of the two materials. By default they are looked up, per cm³,
            which needs materials that were given by name.

        Returns
        -------
        numpy.ndarray
            The electron density in each pixel, in the unit of ``densities``.
        """
        if densities is None and self.materials is not None:
            densities = [materials.electron_density(material) for material in self.materials]
        if densities is None or np.shape(densities) != (2,):
            raise InputError("Give the electron densities of the two basis materials.")
        return np.tensordot(as_array(densities, "densities", dtype=np.float64), self.images, 1)

    def virtual_unenhanced(self) -> Array:
        """The low-energy image with the second material (the contrast) replaced by the first.

        Returns
        -------
        numpy.ndarray
            The sum of the two fractions, times the first material's attenuation at the low energy.
        """
        return self.images.sum(axis=0) * float(self.basis[0, 0])


def decompose(
    low: ArrayLike,
    high: ArrayLike,
    basis: ArrayLike | Sequence[Material],
    *,
    energies: Sequence[float] | None = None,
    method: str = "direct",
    smoothing: float = 4.0,
) -> Decomposition:
    """Write each pixel as a mixture of two materials: ``(low, high) = basis @ fractions``.

    Parameters
    ----------
    low, high : array-like
        Attenuation images at the low and the high energy, on one grid. They must not be in HU.
    basis : (2, 2) array-like, or two materials
        Attenuation by energy (rows: low, high) and by material (columns), in the images' unit. For
        images in 1/mm it can also be two materials. Each is a name such as "water", or a chemical
        formula with its density in g/cm³.
    energies : (float, float), optional
        The low and the high energy in keV. Give them with two materials, and not with a matrix.
    method : {"direct", "iterative"}, default "direct"
        "direct" inverts the matrix in each pixel, which amplifies the noise. "iterative" (Niu et
        al. 2014, Med. Phys. 41, 041901) weights the fit by the inverse covariance of the direct
        result. It adds a quadratic smoothness penalty, which is weaker at the images' edges.
    smoothing : float, default 4.0
        For the iterative method: the distance, in pixels, over which the noisiest combination of
        the materials is averaged.

    Returns
    -------
    Decomposition
        The volume fractions of the two materials. It unpacks as two images.

    Examples
    --------
    >>> low, high = ([orc.materials.attenuation("water", keV)] for keV in (47, 61))
    >>> water, bone = orc.decompose(low, high, ["water", "aluminum"], energies=(47, 61))
    >>> round(float(water[0]), 6)
    1.0
    """
    low = as_array(low, "low")
    high = as_array(high, "high")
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


def _basis(
    basis: Any, energies: Sequence[float] | None
) -> tuple[Array, tuple[Material, Material] | None]:
    """The checked 2 × 2 matrix, and the two materials if they were given by name."""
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
            "change with energy in the same way. Choose ones that differ more in atomic number, or "
            "energies further apart."
        )
    return matrix, names


def _suppress_noise(direct: Array, pair: Array, basis: Array, smoothing: float) -> Array:
    """The iterative method, from the direct result.

    Both materials have the same penalty. So along the eigenvectors of their inverse covariance,
    the problem splits into two separate smoothing problems.
    """
    noise = np.array([_nonzero_noise(image) for image in pair])
    inverse_covariance = basis.T @ (basis / noise[:, None] ** 2)
    precisions, eigenvectors = np.linalg.eigh(inverse_covariance)
    components = np.tensordot(eigenvectors.T, direct, 1)
    on_edge = _edges(pair[0], noise.max()) | _edges(pair[1], noise.max())
    weights = np.where(on_edge, _EDGE_WEIGHT, 1)
    smoothed = [
        _smoothed(component, smoothing**2 * precisions[0] / precision * weights)
        for precision, component in zip(precisions, components, strict=True)
    ]
    return np.tensordot(eigenvectors, smoothed, 1)


def _nonzero_noise(image: Array) -> float:
    return max(image_noise(image), 1e-4 * np.ptp(image)) or 1.0


def _smoothed(image: Array, strength: Array) -> Array:
    """The x that minimises ``‖x − image‖² + Σ strength · (differences of x)²``."""
    solution, converged = conjugate_gradients(
        lambda x: x + differences_transpose(strength * differences(x)), image, tol=1e-6, n_iter=2000
    )
    if not converged:
        warn("The iterative decomposition did not converge. Use less smoothing.")
    return solution


def _edges(image: Array, noise: float) -> Array:
    """For each pair of neighbours, whether they differ by more than noise would explain."""
    from scipy.ndimage import gaussian_filter

    steps = differences(gaussian_filter(image.astype(np.float64), 1))
    steep = np.sqrt(np.sum(steps**2, axis=0)) > _EDGE_THRESHOLD * noise
    return np.array([steep | np.roll(steep, 1, axis) for axis in range(image.ndim)])
