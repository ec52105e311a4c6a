"""One step of expectation maximisation."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.algebra.base import ArrayOperator
from odlrecon.operators.algebra.expressions import apply, apply_transpose, require_operator
from odlrecon.operators.functionals.fits.poisson_likelihood import PoissonLikelihood
from odlrecon.operators.support.arrays import require_space
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import layout
from odlrecon.operators.support.types import Array, ArrayLike, Operator
from odlrecon.operators.tomography.forward_model import pixel_path
from odlrecon.operators.tomography.projector import Projector, as_projector
from odlrecon.operators.tomography.view_subsets import (
    ViewSubset,
    balanced_subsets,
    restricted,
    view_strengths,
)

_LEAST_VALUE = 1e-9  # times the uniform start. A voxel that fell to zero could never grow again.
_GRAZED = 0.1  # times the median sensitivity
_GRAZED_IF_HIDDEN = 0.02


class EMSubset:
    """The part of a Poisson likelihood that belongs to some views."""

    def __init__(self, likelihood: PoissonLikelihood, views: ViewSubset) -> None:
        A = restricted(likelihood.operator, views)
        self.likelihood = likelihood
        self.views = views
        self.operator = A
        self.sensitivity = apply_transpose(A, layout(A.range).full(1))
        if self.sensitivity.min() < -1e-4 * np.abs(self.sensitivity).max():
            raise InputError("EM needs an operator without negative entries. Use lbfgs.")
        self.sensitivity[self.sensitivity < 1e-8 * self.sensitivity.max()] = 0

    def emissions(self, x: Array, projection: Array) -> Array:
        """The E step: how many of the counts each voxel is expected to have sent."""
        counts = self.likelihood.counts[self.views]
        mean = projection + self.likelihood.background[self.views]
        nonzero = mean > 1e-5 * self.likelihood.floor
        ratio = np.divide(counts, mean, out=np.zeros_like(mean), where=nonzero)
        return x * np.maximum(apply_transpose(self.operator, ratio), 0)


def em_subsets(likelihoods: list[PoissonLikelihood], n_subsets: int) -> list[list[EMSubset]]:
    """For each likelihood, its ordered subsets."""
    strengths = [view_strengths(likelihood.operator, None) for likelihood in likelihoods]
    return [
        [EMSubset(likelihood, views) for views in subsets]
        for likelihood, subsets in zip(
            likelihoods, balanced_subsets(strengths, n_subsets), strict=True
        )
    ]


class MStep:
    """The M step, and the flat image to start from.

    A voxel that the beam only grazes adds almost nothing to the counts, so the likelihood is
    greatest if that voxel is huge and explains some of the noise. Such a voxel is not allowed to
    grow above the brightest well-seen one. That bound does not make the objective rise.
    """

    def __init__(self, subsets: list[EMSubset]) -> None:
        sensitivity = np.sum([subset.sensitivity for subset in subsets], axis=0)
        counts = sum(float(s.likelihood.counts[s.views].sum(dtype=np.float64)) for s in subsets)
        self.level = counts / (float(sensitivity.sum(dtype=np.float64)) or 1)
        self.start = np.where(sensitivity > 0, self.level, 0).astype(sensitivity.dtype)
        self._grazed = _grazed(subsets[0].likelihood, sensitivity)

    def __call__(self, x: Array, emissions: Array, sensitivity: Array) -> Array:
        """The next image. A voxel that these views miss keeps its value, and a zero stays zero."""
        new = np.divide(emissions, sensitivity, out=x.copy(), where=sensitivity > 0)
        np.maximum(new, np.minimum(x, _LEAST_VALUE * self.level), out=new)
        return new if self._grazed is None else np.minimum(new, self.ceiling(x, new), out=new)

    def ceiling(self, x: Array, new: Array) -> Array | float:
        """The most that each voxel may become, in the step from ``x`` to ``new``."""
        if self._grazed is None:
            return np.inf
        brightest = new.max(where=~self._grazed, initial=0)
        return np.where(self._grazed, np.maximum(x, brightest), np.inf)


def _grazed(likelihood: PoissonLikelihood, sensitivity: Array) -> Array | None:
    """A mask of the voxels that few rays touch, or None if there are none.

    Deep in a body, attenuation makes a voxel dim although it is well seen. So the rays count
    without it. An operator that hides its geometry does not allow that, and gets a lower limit.
    """
    model = likelihood.model
    if model is not None and not isinstance(likelihood.operator, Projector):
        plain = as_projector(model.projector)
        seen = np.ones(plain.range.shape, plain.range.dtype) * np.not_equal(model.gains, 0)
        sensitivity = apply_transpose(plain, seen)
    if not sensitivity.any():
        return None
    limit = _GRAZED if model is not None else _GRAZED_IF_HIDDEN
    grazed = (sensitivity > 0) & (sensitivity < limit * np.median(sensitivity[sensitivity > 0]))
    if grazed.any() and (model is not None or pixel_path(likelihood.operator) is not None):
        return grazed
    return None


class EMStep(ArrayOperator):
    """One step of expectation maximisation (EM), from image to image (Shepp and Vardi 1982).

    The update is ``x ← x · Aᵀ(counts / (Ax + background)) / Aᵀ1``. Negative values of x count as
    zero, and zeros stay zero. So begin from ``.start``, as `pocs` does by default.

    Parameters
    ----------
    A : Operator
        The linear forward model, such as a `SPECTProjector`. It must have no negative entries.
    counts : array-like
        The measured counts, in the shape of ``A.range``. They must not be negative, and need not
        be whole numbers.
    background : float or array-like, default 0
        The mean counts from scatter and randoms: one number, or one for each ray.
    n_subsets : int, default 1
        The number of ordered subsets of the views (Hudson and Larkin 1994). One step applies the
        update once for each subset.

    Attributes
    ----------
    start : ndarray
        A flat first image, whose projection has the measured total count. It is zero in voxels
        that no ray meets.

    Examples
    --------
    >>> orc.EMStep(2 * odl.IdentityOperator(odl.rn(2)), [4, 6])([1, 1]).data.tolist()
    [2.0, 3.0]
    """

    symbol = "EM"

    def __init__(
        self, A: Operator, counts: ArrayLike, background: ArrayLike = 0, *, n_subsets: int = 1
    ) -> None:
        require_operator(A, "A", linear=True, any_space=True)
        likelihood = PoissonLikelihood(A, counts, background)
        require_space(A.domain, "The domain of A")
        super().__init__(A.domain, A.domain)
        (self._subsets,) = em_subsets([likelihood], n_subsets)
        self.data_term = likelihood
        self._maximise = MStep(self._subsets)
        self.start = self._maximise.start

    def _apply(self, x: Array) -> Array:
        x = np.maximum(x, 0)
        for subset in self._subsets:
            emissions = subset.emissions(x, apply(subset.operator, x))
            x = self._maximise(x, emissions, subset.sensitivity)
        return x

    def __repr__(self) -> str:
        return f"EMStep({self.data_term.operator!r}, n_subsets={len(self._subsets)})"
