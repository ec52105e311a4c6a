"""κ for noise that is the same everywhere."""

from __future__ import annotations

import numpy as np

from odlrecon.methods.defaults.local_resolution import local_spectra, whole_spectrum
from odlrecon.methods.designs.body import body_in_weights
from odlrecon.methods.designs.certainty import WEAKEST, Certainty, total_weights
from odlrecon.methods.designs.forecast import Forecast
from odlrecon.operators.functionals.roughness import Roughness
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.regions import point_or_middle
from odlrecon.operators.support.types import Array, ArrayLike, Geometry, Operator
from odlrecon.operators.support.validation import positive

_TOLERANCE = 0.2  # of the noise, relative to the reference's


def n_reg(
    A: Operator,
    w: ArrayLike,
    beta: float,
    *,
    extra: ArrayLike | None = None,
    G: Operator | Geometry | None = None,
    exact: bool = False,
    reference: ArrayLike | None = None,
) -> Array:
    """Design κ so that each voxel has the reference's noise spectrum (N-REG, Cho and Fessler 2015).

    It suits strong regularization. Equation 51 is::

        κⱼ² = cⱼ + E (cⱼ − λ̄ⱼ²),   cⱼ = λ̄²_ref λ̂ⱼ / λ̂_ref,   E = Σ B²R / Σ BR²

    λ̄² is the κ² of `r_reg`, and λ̂² is the same with ``extra`` squared. B and R are the frequency
    responses of GᵀG and of the penalty at the reference. κ is at least a tenth of the reference's.
    A warning says if the noise in the body is predicted to be over 20 % from the reference's. The
    body is found from its shadow in ``w``.

    Parameters
    ----------
    A : Projector
        The scan's projector.
    w : array-like
        Statistical weight of each ray: its inverse variance, as from `statistical_weights`.
    beta : float
        The factor that the penalty will have.
    extra : array-like, optional
        A further factor on each ray's weight, such as `parker_weights` (equation 14). The default
        is 1.
    G : Projector or Geometry, optional
        A hypothetical scan that is fully sampled. The default is the same scanner on a circle of
        360°, with a centred detector, enough rows to see every voxel, and no attenuation.
    exact : bool, default False
        Use the squares of the entries of ``A`` and ``G`` (equation 38), and not the entries
        themselves (equation 39).
    reference : tuple of int, optional
        The index of the voxel whose noise the others match. The default is the middle voxel.

    Returns
    -------
    numpy.ndarray
        κ for each voxel, to pass as ``Roughness(A.domain, kappa=kappa)``.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((8, 8)), orc.parallel_beam(np.arange(20) * np.pi / 10, 16, 1))
    >>> round(float(orc.n_reg(A, 9, 5.0)[2, 2]), 3)
    3.0
    """
    model = NoiseModel(A, w, extra=extra, G=G, exact=exact, reference=reference)
    return model.checked_kappa("n-reg", beta)


def variance_reg(
    A: Operator,
    w: ArrayLike,
    beta: float,
    *,
    extra: ArrayLike | None = None,
    G: Operator | Geometry | None = None,
    exact: bool = False,
    reference: ArrayLike | None = None,
) -> Array:
    """Design κ so that each voxel has the variance of the reference voxel.

    By equation 44 of Cho and Fessler (2015), the variance of a voxel is::

        (λ̂² / λ̄⁴) S(κ² / λ̄²),   S(t) = Σ B / (B + tR)²

    λ̄² is the κ² of `r_reg`, and λ̂² is the same with ``extra`` squared. B and R are the frequency
    responses of GᵀG and of the penalty at the reference. S falls as t grows, so one table of S
    gives κ for every voxel. κ is at least a tenth of the reference's, even if the voxel then has
    less noise than the reference. It warns of uneven noise, as `n_reg` does.

    Parameters
    ----------
    A : Projector
        The scan's projector.
    w : array-like
        Statistical weight of each ray: its inverse variance, as from `statistical_weights`.
    beta : float
        The factor that the penalty will have.
    extra : array-like, optional
        A further factor on each ray's weight, such as `parker_weights` (equation 14). The default
        is 1.
    G : Projector or Geometry, optional
        A hypothetical scan that is fully sampled. The default is the same scanner on a circle of
        360°, with a centred detector, enough rows to see every voxel, and no attenuation.
    exact : bool, default False
        Use the squares of the entries of ``A`` and ``G`` (equation 38), and not the entries
        themselves (equation 39).
    reference : tuple of int, optional
        The index of the voxel whose noise the others match. The default is the middle voxel.

    Returns
    -------
    numpy.ndarray
        κ for each voxel, to pass as ``Roughness(A.domain, kappa=kappa)``.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((8, 8)), orc.parallel_beam(np.arange(20) * np.pi / 10, 16, 1))
    >>> round(float(orc.variance_reg(A, 9, 5.0)[2, 2]), 2)
    3.0
    """
    model = NoiseModel(A, w, extra=extra, G=G, exact=exact, reference=reference)
    return model.checked_kappa("variance", beta)


class NoiseModel:
    """Equation 44 for one scan, and the two designs that follow from it: "n-reg" and "variance"."""

    def __init__(
        self,
        A: Operator,
        w: ArrayLike,
        *,
        extra: ArrayLike | None = None,
        G: Operator | Geometry | None = None,
        exact: bool = False,
        reference: ArrayLike | None = None,
        isotropic: bool = False,
    ) -> None:
        certainty = Certainty(A, G, exact)
        self._A = A
        self._isotropic = isotropic
        self._w = total_weights(A, w, None)
        self._weights = total_weights(A, w, extra)
        self._noise_weights = total_weights(A, self._weights, extra)
        self._point = point_or_middle(reference, A.domain.shape)
        self.bar2 = certainty(self._weights)  # λ̄², equation 41
        self._hat2 = self.bar2 if extra is None else certainty(self._noise_weights)  # λ̂², 42
        if self._hat2[self._point] == 0:
            raise InputError("No ray reaches the reference voxel. Choose another with reference=.")
        grid = certainty.G.domain
        point = self._point
        if grid.shape != A.domain.shape:  # the slab of a helix
            point = (*point[:2], grid.shape[2] // 2)
        halves = local_spectra(certainty.G, 1, Roughness(grid, isotropic=isotropic), point)
        self._B, self._R = (whole_spectrum(half, grid.shape) for half in halves)

    def kappa(self, design: str, beta: float) -> Array:
        """κ of a design, for the penalty's factor ``beta``."""
        R = positive(beta, "beta") * self._R
        kappa2 = self._equation_51(R) if design == "n-reg" else self._equal_variance(R)
        return np.sqrt(np.maximum(kappa2, WEAKEST * self.bar2[self._point]))

    def checked_kappa(self, design: str, beta: float) -> Array:
        """`kappa`, with a warning if it misses its aim in the body that the weights show."""
        self.check(design, positive(beta, "beta"), body_in_weights(self._A, self._w))
        return self.kappa(design, beta)

    def check(self, design: str, beta: float, body: Array) -> None:
        """Warn if the noise in the body will be uneven."""
        noise = self._noise(design, beta, body)
        if _is_even(noise):
            return
        name = "N-REG" if design == "n-reg" else "variance_reg"
        failure = f"{name} does not make the noise uniform."
        if design == "n-reg" and (share := np.mean(self._equation_51(beta * self._R)[body] < 0)):
            failure = (
                f"N-REG has no solution in {share:.1%} of the body, so kappa is clipped there."
            )
        warn(
            f"{failure} In the body, the noise is about {noise.min():.2f} to {noise.max():.2f} "
            f"times the reference voxel's. {self._cure(design, beta, body)}"
        )

    def _cure(self, design: str, beta: float, body: Array) -> str:
        """The smallest change after which the noise is predicted to be even."""
        use = 'Use variance_reg (design="variance")'
        if design == "n-reg" and _is_even(self._noise("variance", beta, body)):
            return f"{use}."
        for factor in (3, 10, 30):
            if _is_even(self._noise("variance", factor * beta, body)):
                return f"{use} with {factor} times the beta, which gives a wider response."
        return "A stronger penalty does not cure that. voxel_variance gives the exact noise."

    def _noise(self, design: str, beta: float, body: Array) -> Array:
        kappa = self.kappa(design, beta)
        penalty = Roughness(self._A.domain, kappa=kappa, isotropic=self._isotropic)
        forecast = Forecast(self._A, self._weights, penalty, beta, body, self._point)
        return forecast.noise(self._noise_weights)

    def _equation_51(self, R: Array) -> Array:
        B = self._B
        E = np.sum(B * B * R) / np.sum(B * R * R)
        c = self.bar2[self._point] * np.sqrt(self._hat2 / self._hat2[self._point])
        return c + float(E) * (c - self.bar2)

    def _equal_variance(self, R: Array) -> Array:
        bar2, hat2, point = self.bar2, self._hat2, self._point
        penalized = (self._B > 0) & (R > 0)  # not frequency zero, which the penalty does not change
        B = self._B[penalized]
        R = R[penalized]

        # A table of S. Its middle entry has t = 1, as the reference does.
        log_t = np.linspace(-12, 12, 97)
        log_S = np.log([np.sum(B / (B + t * R) ** 2) for t in np.exp(log_t)])
        log_reference_S = log_S[len(log_S) // 2]

        # The factor λ̂² / λ̄⁴ of each voxel, relative to that of the reference.
        seen = (bar2 > 0) & (hat2 > 0)
        reference_factor = float(hat2[point]) / float(bar2[point]) ** 2
        factor = hat2[seen].astype(float) / bar2[seen].astype(float) ** 2 / reference_factor

        # Solve factor · S(t) = S(1). The signs are changed because np.interp needs a rising table.
        t = np.exp(np.interp(np.log(factor) - log_reference_S, -log_S, log_t))
        kappa2 = np.zeros_like(bar2)
        kappa2[seen] = bar2[seen] * t
        return kappa2


def _is_even(noise: Array) -> bool:
    return bool(np.abs(noise - 1).max() <= _TOLERANCE)
