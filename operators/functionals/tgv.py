"""Total generalized variation of the second order."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

from odlrecon.operators.algebra.base import Diagonal, LinearArrayOperator
from odlrecon.operators.algebra.splitting.compound import Compound, minimised
from odlrecon.operators.algebra.splitting.problem import SplitProblem
from odlrecon.operators.algebra.unknowns import Component
from odlrecon.operators.filters.differences import Differences, differences, differences_transpose
from odlrecon.operators.functionals.sparse_norms import GroupL1Norm
from odlrecon.operators.support.arrays import require_space
from odlrecon.operators.support.bounds import Box
from odlrecon.operators.support.layouts import components, joined, layout
from odlrecon.operators.support.types import Array, Functional, Space
from odlrecon.operators.support.validation import positive

_VALUE_TOL = 1e-5


class TGV(Compound):
    """The penalty ``min over w of Σⱼ |Dx − w|ⱼ + ratio · Σⱼ |Ew|ⱼ``, which keeps both edges and ramps.

    TV turns a smooth slope into steps. In total generalized variation, a field of slopes w takes
    over the smooth part of the gradient (Bredies, Kunisch and Pock 2010, SIAM J. Imaging Sci. 3,
    492). So an edge costs what it costs in TV, and a linear ramp costs nothing.

    D is `Differences`, and ``Ew = (Dw + (Dw)ᵀ) / 2`` with the Frobenius norm. Neither is divided by
    the pixel size, and differences that would cross the border are left out.

    `pdhg`, `admm` and `fista` find w together with the image. It has no gradient. Calling it runs
    an iteration to find w, which takes about as long as a reconstruction.

    Parameters
    ----------
    space : Space
        The space of the images, such as ``A.domain``.
    ratio : float, default 2
        The weight of the second term, which is a length in pixels. With a large ratio it acts like
        TV. With a small one it rounds off the edges.

    Examples
    --------
    >>> f = orc.TGV(orc.image_space((20,)))
    >>> round(f(np.arange(20)), 2), round(f(np.arange(20) >= 10), 2)  # a ramp and a step
    (0.0, 1.0)
    """

    symbol = "TGV"
    _has_gradient = False
    has_corner = True

    def __init__(self, space: Space, *, ratio: float = 2) -> None:
        require_space(space)
        super().__init__(space)
        self.ratio = positive(ratio, "ratio")
        self.hidden_space = space**space.ndim

    def _written_out(self, near: Array) -> Functional:
        misfit = _SlopeMisfit(self.domain)
        E = _SymmetricDifferences(self.domain)
        second = GroupL1Norm(E.range) @ E @ Component(misfit.domain, 1)
        return GroupL1Norm(misfit.range) @ misfit + self.ratio * second

    def _value(self, x: Array) -> float:
        D = Differences(self.domain)
        E = _SymmetricDifferences(self.domain)
        slopes = D._apply(x.astype(np.float64))
        if not slopes.any():
            return 0.0
        inside = Diagonal(D.range, _inside(slopes.shape, slopes.dtype))
        objective = (
            GroupL1Norm(D.range).translated(slopes) @ inside + self.ratio * GroupL1Norm(E.range) @ E
        )
        problem = SplitProblem(objective, Box(D.range, None), dtype=np.float64)
        return float(minimised(problem, slopes, _VALUE_TOL)[1])

    def __repr__(self) -> str:
        return f"TGV({self.domain.shape}, ratio={self.ratio:g})"


def _inside(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """One where a difference exists, and zero in the first pixel along its axis."""
    mask = np.ones(shape, dtype)
    for axis, component in enumerate(mask):
        component.swapaxes(0, axis)[0] = 0
    return mask


class _SlopeMisfit(LinearArrayOperator):
    """(x, w) ↦ Dx − w, where the differences exist."""

    def __init__(self, space: Space) -> None:
        slopes = space**space.ndim
        super().__init__(space * slopes, slopes)
        self._inside = _inside(*layout(slopes))

    def _apply(self, x: Array) -> Array:
        image, slopes = components(self.domain, x)
        return differences(image) - self._inside * slopes

    def _apply_transpose(self, y: Array) -> Array:
        return joined(self.domain, [differences_transpose(y), -self._inside * y])


class _SymmetricDifferences(LinearArrayOperator):
    """w ↦ Ew. An entry off the diagonal is held once, times √2, which keeps the Frobenius norm."""

    def __init__(self, space: Space) -> None:
        self._entries = list(itertools.combinations_with_replacement(range(space.ndim), 2))
        super().__init__(space**space.ndim, space ** len(self._entries))

    def _uses(self) -> Iterator[tuple[int, int, tuple[slice, ...], tuple[slice, ...], float]]:
        """Each difference: its entry of Ew, its component of w, its two ends, and its factor."""
        shape = self.domain.shape[1:]
        for entry, (a, b) in enumerate(self._entries):
            # The slope along a begins at index 1 of that axis, and so does a difference along b.
            first = [(a, b).count(axis) for axis in range(len(shape))]
            here = tuple(slice(start, None) for start in first)
            for component, axis in dict.fromkeys([(a, b), (b, a)]):
                there = (*here[:axis], slice(first[axis] - 1, -1), *here[axis + 1 :])
                yield entry, component, here, there, 1.0 if a == b else math.sqrt(0.5)

    def _apply(self, x: Array) -> Array:
        result = np.zeros((len(self._entries), *x.shape[1:]), x.dtype)
        for entry, component, here, there, factor in self._uses():
            result[entry][here] += factor * (x[component][here] - x[component][there])
        return result

    def _apply_transpose(self, y: Array) -> Array:
        result = np.zeros((y.ndim - 1, *y.shape[1:]), y.dtype)
        for entry, component, here, there, factor in self._uses():
            pull = factor * y[entry][here]
            result[component][here] += pull
            result[component][there] -= pull
        return result
