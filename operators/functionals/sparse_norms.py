"""Norms that favour zeros: of single entries, of groups of entries, and of singular values."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import odl

from odlrecon.operators.algebra.base import ArrayFunctional
from odlrecon.operators.support.arrays import require_any_space
from odlrecon.operators.support.compiled import kernel
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import image_axes, layout
from odlrecon.operators.support.types import Array, Space
from odlrecon.operators.support.validation import positive

_NEWTON_STEPS = 50
_JACOBI_SWEEPS = 12


class SparseNorm(ArrayFunctional):
    """``Σ sqrt(s² + eps)`` over some sizes s, of which each pixel has one or a few.

    At each pixel, the axes ``rows`` and ``columns`` of the array hold a small matrix. The size is
    its Frobenius norm. With ``nuclear``, the sizes are its singular values. ``weights`` has a factor
    for each pixel, in their order.
    """

    has_corner = True

    def __init__(
        self,
        space: Space,
        eps: float,
        rows: Sequence[int] = (),
        columns: Sequence[int] = (),
        *,
        nuclear: bool = False,
        weights: Array | float = 1.0,
    ) -> None:
        super().__init__(space)
        self._weights = weights
        self.eps = positive(eps, "eps", or_zero=True)
        shape = layout(space).shape
        sides = [(math.prod(shape[axis] for axis in axes), tuple(axes)) for axes in (rows, columns)]
        if nuclear:  # the matrix is held with its shorter side first
            sides.sort()
        self._axes = sides[0][1] + sides[1][1]
        self._matrix = (sides[0][0], sides[1][0]) if nuclear else (1, sides[0][0] * sides[1][0])
        self.is_separable = not self._axes

    @property
    def suits_gradient_solvers(self) -> bool:
        return self.eps > 0

    def _matrices(self, x: Array) -> Array:
        """The array in the shape (row, column, pixel)."""
        return np.moveaxis(x, self._axes, range(len(self._axes))).reshape(*self._matrix, -1)

    def _rescaled(self, x: Array, factors_of: Callable[[Array], Array]) -> Array:
        """Multiply each size by a factor that depends on it, and keep its direction."""
        rows, rotations = _orthogonal_rows(self._matrices(x))
        scaled = rows * factors_of(_lengths(rows))[:, None].astype(x.dtype, copy=False)
        if rotations is not None:
            scaled = np.einsum("rsp,rcp->scp", rotations, scaled)
        first = range(len(self._axes))
        moved = np.moveaxis(x, self._axes, first)
        return np.ascontiguousarray(np.moveaxis(scaled.reshape(moved.shape), first, self._axes))

    def _sizes(self, x: Array) -> Array:
        return _lengths(_orthogonal_rows(self._matrices(x))[0])

    def _roots(self, sizes: Array) -> Array:
        return np.sqrt(sizes * sizes + self.eps) if self.eps else sizes

    def _inverse_roots(self, sizes: Array) -> Array:
        roots = self._roots(sizes)
        return np.divide(self._weights, roots, out=np.zeros_like(roots), where=roots > 0)

    def _value(self, x: Array) -> float:
        return float(np.sum(self._weights * self._roots(self._sizes(x)), dtype=np.float64))

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        return self._value(x), self._rescaled(x, self._inverse_roots)

    def _hessian_bound(self) -> Callable[[Array], Array] | None:
        return (
            (lambda v: float(np.max(self._weights)) * v / math.sqrt(self.eps)) if self.eps else None
        )

    def _proximal(self, x: Array, step: float | Array) -> Array:
        if np.ndim(step) == 0:
            steps = np.array([step], np.float64)
        else:
            of_entries = self._matrices(np.asarray(step, np.float64))
            steps = of_entries[0, 0]
            if (of_entries != steps).any():
                raise NotImplementedError("This proximal needs equal weights within each group.")
        return self._rescaled(x, lambda sizes: _shrinkage(sizes, steps * self._weights, self.eps))

    def _conjugate(self, p: Array) -> float:
        sizes = self._sizes(p)
        if (sizes - self._weights).max() > 1e-6 * np.max(self._weights):
            return np.inf
        room = np.maximum(self._weights**2 - sizes**2, 0)
        return -math.sqrt(self.eps) * float(np.sqrt(room).sum()) + 0.0

    @property
    def best_input(self) -> Array:
        return layout(self.domain).full(0)


class L1Norm(SparseNorm):
    """The penalty ``Σⱼ |xⱼ|``, a plain sum over all entries.

    It favours exact zeros. Compose it with an operator to make that operator's output sparse, or
    use ``L1Norm(A.range) @ (A - y)`` as a data term that ignores outliers. `pdhg`, `admm` and
    `fista` take it as it is. A gradient solver needs ``eps``.

    Parameters
    ----------
    space : Space
        The space of x. It may be complex, or a product of spaces.
    eps : float, default 0
        Rounds off the corner at zero: each term is ``sqrt(|xⱼ|² + eps)``.

    Examples
    --------
    >>> f = orc.L1Norm(odl.rn(3))
    >>> f([1, -2, 0.25]), f.proximal(0.5)([1, -2, 0.25]).data.tolist()
    (3.25, [0.5, -1.5, 0.0])
    """

    def __init__(self, space: Space, *, eps: float = 0) -> None:
        require_any_space(space)
        super().__init__(space, eps, [len(layout(space).shape) - 1] if space.is_complex else [])

    def _formula(self, argument: str) -> str:
        return f"‖{argument}‖₁"


class GroupL1Norm(SparseNorm):
    """The penalty ``Σⱼ sqrt(Σₖ xₖⱼ²)``: the length of the vector at each pixel j, summed.

    It favours pixels at which all components k are zero together. `pdhg`, `admm` and `fista` take
    it as it is. A gradient solver needs ``eps``.

    Parameters
    ----------
    space : Space
        A product of equal spaces, such as ``space ** 2`` or the range of `Differences`. In a space
        that is not a product, the first axis holds the components.
    eps : float, default 0
        Rounds off the corner at zero. It is added under the root.

    Examples
    --------
    >>> orc.GroupL1Norm(odl.rn(2) ** 2)([[3, 0], [4, 1]])
    6.0
    """

    def __init__(self, space: Space, *, eps: float = 0) -> None:
        require_any_space(space)
        pixels = image_axes(space)
        if not pixels:
            raise InputError("GroupL1Norm needs components in the same space, like space ** 2.")
        if not isinstance(space, odl.ProductSpace):
            pixels = pixels[1:]
        others = [axis for axis in range(len(layout(space).shape)) if axis not in pixels]
        super().__init__(space, eps, others)

    def _formula(self, argument: str) -> str:
        return f"‖{argument}‖₂,₁"


def _lengths(rows: Array) -> Array:
    """The length of each row of each pixel's matrix."""
    if rows.shape[1] == 1:
        return np.abs(rows[:, 0])
    return np.sqrt(np.einsum("rcp,rcp->rp", rows, rows))


def _orthogonal_rows(matrices: Array) -> tuple[Array, Array | None]:
    """Each matrix times a rotation that makes its rows orthogonal, and those rotations.

    The lengths of the rows are then the singular values. This is Jacobi's one-sided method, on all
    pixels at once. It is exact after one step for two rows.
    """
    count = len(matrices)
    if count == 1:
        return matrices, None
    rows = np.array(matrices, order="C")
    rotations = np.zeros((count, count, rows.shape[2]), rows.dtype)
    rotations[range(count), range(count)] = 1
    for _ in range(1 if count == 2 else _JACOBI_SWEEPS):
        angles = [_rotate(rows, rotations, i, j) for i in range(count) for j in range(i)]
        if max(angles) ** 2 < np.finfo(rows.dtype).eps:
            break
    return rows, rotations


@kernel
def _rotate(rows: Array, rotations: Array, i: int, j: int) -> float:
    """Make rows i and j orthogonal at each pixel. Return the largest correlation that they had."""
    largest = 0.0
    for p in range(rows.shape[2]):
        first = second = mixed = 0.0
        for c in range(rows.shape[1]):
            a = np.float64(rows[i, c, p])
            b = np.float64(rows[j, c, p])
            first += a * a
            second += b * b
            mixed += a * b
        if mixed == 0:
            continue
        largest = max(largest, abs(mixed) / (first + second))
        half = (second - first) / 2
        tangent = mixed / (half + math.copysign(math.sqrt(half * half + mixed * mixed), half))
        cosine = 1 / math.sqrt(1 + tangent * tangent)
        sine = cosine * tangent
        for c in range(rows.shape[1]):
            a, b = rows[i, c, p], rows[j, c, p]
            rows[i, c, p] = cosine * a - sine * b
            rows[j, c, p] = sine * a + cosine * b
        for c in range(rotations.shape[1]):
            a, b = rotations[i, c, p], rotations[j, c, p]
            rotations[i, c, p] = cosine * a - sine * b
            rotations[j, c, p] = sine * a + cosine * b
    return largest


@kernel
def _shrinkage(sizes: Array, steps: Array, eps: float) -> Array:
    """t / s, where t solves ``t + step · t / sqrt(t² + eps) = s``. One step may serve all pixels.

    Without eps that is soft thresholding. With it, Newton's iterates rise to t from there.
    """
    factors = np.zeros_like(sizes)
    for row in range(sizes.shape[0]):
        for p in range(sizes.shape[1]):
            size = np.float64(sizes[row, p])
            step = steps[p] if len(steps) > 1 else steps[0]
            t = max(size - step, 0.0)
            if eps > 0:
                for _ in range(_NEWTON_STEPS):
                    inverse = 1 / math.sqrt(t * t + eps)
                    move = (size - t - step * t * inverse) / (1 + step * eps * inverse**3)
                    t += move
                    if move <= 1e-5 * t:  # the error is now about the square of this
                        break
            if size > 0:
                factors[row, p] = t / size
    return factors
