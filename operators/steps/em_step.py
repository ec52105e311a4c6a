"""One step of expectation maximisation."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.algebra.base import ArrayOperator
from odlrecon.operators.algebra.expressions import apply, apply_transpose
from odlrecon.operators.functionals.poisson_likelihood import PoissonLikelihood
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, ArrayLike, Operator
from odlrecon.operators.tomography.view_subsets import interleaved, restricted

_LEAST_VALUE = 1e-9  # times the uniform start. A voxel that fell to zero could never grow again.


class EMSubset:
    """The part of a Poisson likelihood that belongs to some views."""

    def __init__(self, likelihood: PoissonLikelihood, views: slice) -> None:
        A = restricted(likelihood.operator, views)
        self.likelihood = likelihood
        self.views = views
        self.operator = A
        self.sensitivity = apply_transpose(A, np.ones(A.range.shape, A.range.dtype))
        if self.sensitivity.min() < -1e-4 * np.abs(self.sensitivity).max():
            raise InputError("EM needs an operator without negative entries. Use lbfgs.")
        self.sensitivity[self.sensitivity < 1e-8 * self.sensitivity.max()] = 0

    def mean(self, x: Array) -> Array:
        """The expected counts in these views, ``Ax + background``."""
        return apply(self.operator, x) + self.likelihood.background[self.views]

    def emissions(self, x: Array, mean: Array) -> Array:
        """The E step: how many of the counts each voxel is expected to have sent."""
        counts = self.likelihood.counts[self.views]
        nonzero = mean > 1e-5 * self.likelihood._floor
        ratio = np.divide(counts, mean, out=np.zeros_like(mean), where=nonzero)
        return x * np.maximum(apply_transpose(self.operator, ratio), 0)


def maximise(x: Array, emissions: Array, sensitivity: Array, level: float) -> Array:
    """The M step. A voxel that these views miss keeps its value, and a zero stays zero."""
    new = np.divide(emissions, sensitivity, out=x.copy(), where=sensitivity > 0)
    return np.maximum(new, np.minimum(x, _LEAST_VALUE * level), out=new)


def uniform_start(subsets: list[EMSubset]) -> Array:
    """The flat image whose projection has the measured total count. It is zero outside all rays."""
    sensitivity = np.sum([subset.sensitivity for subset in subsets], axis=0)
    counts = sum(float(s.likelihood.counts[s.views].sum(dtype=np.float64)) for s in subsets)
    level = counts / (float(sensitivity.sum(dtype=np.float64)) or 1)
    return np.where(sensitivity > 0, level, 0).astype(sensitivity.dtype)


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
        likelihood = PoissonLikelihood(A, counts, background)
        super().__init__(A.domain, A.domain)
        self._subsets = [
            EMSubset(likelihood, views) for views in interleaved(A.range.shape[0], n_subsets)
        ]
        self.start = uniform_start(self._subsets)
        self._level = float(self.start.max())

    def _apply(self, x: Array) -> Array:
        x = np.maximum(x, 0)
        for subset in self._subsets:
            emissions = subset.emissions(x, subset.mean(x))
            x = maximise(x, emissions, subset.sensitivity, self._level)
        return x

    def __repr__(self) -> str:
        return f"EMStep({self._subsets[0].likelihood.operator!r}, n_subsets={len(self._subsets)})"
