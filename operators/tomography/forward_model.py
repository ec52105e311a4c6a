"""Find the projector inside a composed operator.

``A``, ``1.0 * A @ I`` and ``mask @ A`` describe one scan. Every default that depends on the scan
asks this module, so it does not matter how the operator was written.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import odl

from odlrecon.operators.algebra.base import Diagonal, is_overridden
from odlrecon.operators.algebra.expressions import apply, factors_of, is_nonnegative
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import is_plain
from odlrecon.operators.support.local_fourier import impulse
from odlrecon.operators.support.regions import point_or_middle
from odlrecon.operators.support.types import Array, Operator

VIEW_LABEL = "$\\varphi$"  # ODL's name for the first axis of projections

# In cells or pixels. An operator that does more than this changes the geometry.
_LARGEST_SHIFT = 0.3
_WIDEST_BLUR = 1.6  # a standard deviation


@dataclass(frozen=True)
class ForwardModel:
    """A linear operator, written as ``after(gains * projector(before(x)))``.

    Attributes
    ----------
    projector : Operator
        The part that knows the views: it has a ``geometry``, or a ``subset`` method.
    gains : float or array
        A factor on each ray. It collects every number and every mask of the data.
    before : Operator or None
        What else is done to the image, such as a mask or a wavelet synthesis.
    after : Operator or None
        What else is done to the data, such as the detector's blur. It keeps their shape.
    """

    projector: Operator
    gains: float | Array = 1.0
    before: Operator | None = None
    after: Operator | None = None

    def then(self, op: Operator) -> ForwardModel | None:
        """This model followed by ``op``, unless that leaves the space of the data."""
        if not is_plain(op.range) or op.range.shape != self.projector.range.shape:
            return None
        factors = _diagonal_of(op)
        if factors is not None and (self.after is None or np.ndim(factors) == 0):
            return replace(self, gains=self.gains * factors)
        return replace(self, after=op if self.after is None else op @ self.after)

    def following(self, op: Operator) -> ForwardModel:
        """This model applied to the output of ``op``."""
        factors = _diagonal_of(op)
        if factors is not None and np.ndim(factors) == 0 and op.domain == op.range:
            return replace(self, gains=self.gains * factors)
        return replace(self, before=op if self.before is None else self.before @ op)

    def operator(self) -> Operator:
        """The parts, composed again."""
        op = self.projector if self.before is None else self.projector @ self.before
        if isinstance(self.gains, np.ndarray):
            op = Diagonal(op.range, self.gains) @ op
        elif self.gains != 1:
            op = self.gains * op
        return op if self.after is None else self.after @ op

    def as_measured(self, integrals: Array) -> Array:
        """The data that the whole operator gives when the projector gives ``integrals``."""
        scaled = (integrals * self.gains).astype(integrals.dtype, copy=False)
        return scaled if self.after is None else apply(self.after, scaled)


def factorize(A: Operator) -> ForwardModel | None:
    """The parts of ``A``, or None if it holds no projector that can be taken out."""
    if not A.is_linear or is_overridden(A):
        return None
    if hasattr(A, "geometry") or hasattr(A, "subset"):
        return ForwardModel(A)
    if isinstance(A, odl.OperatorSum):
        return _sum_of(factorize(A.left), factorize(A.right))
    factors = factors_of(A)
    if factors is None:
        return None
    left, right = factors
    if (inner := factorize(right)) is not None:
        return inner.then(left)
    outer = factorize(left)
    return None if outer is None else outer.following(right)


def gives_views(A: Operator) -> bool:
    """Whether the first axis of the output counts the views of a scan. ``A`` need not be linear."""
    has_angles = getattr(A.range, "axis_labels", ())[:1] == (VIEW_LABEL,)
    return has_angles or factorize(A) is not None or pixel_path(A) is not None


def is_fourier(projector: Operator) -> bool:
    """Whether it has the Fourier model, which has negative weights and no cheap subsets."""
    return getattr(projector, "model", None) == "fourier"


def _sum_of(left: ForwardModel | None, right: ForwardModel | None) -> ForwardModel | None:
    if left is None or right is None:
        return None
    parts = ("projector", "before", "after")
    if any(getattr(left, part) is not getattr(right, part) for part in parts):
        return None
    return replace(left, gains=left.gains + right.gains)


def _keeps_shape(op: Operator) -> bool:
    return is_plain(op.domain) and is_plain(op.range) and op.domain.shape == op.range.shape


def _diagonal_of(op: Operator) -> float | Array | None:
    """The factors by which ``op`` multiplies the entries, or None if it does anything else."""
    if not _keeps_shape(op):
        return None
    if isinstance(op, odl.ScalingOperator):
        return float(op.scalar)
    space = op.domain
    factors = apply(op, np.ones(space.shape, space.dtype))
    probe = np.random.default_rng(0).uniform(1, 2, space.shape).astype(space.dtype)
    if not np.allclose(apply(op, probe), factors * probe, rtol=1e-5, atol=0):
        return None
    return float(factors.flat[0]) if np.ptp(factors) == 0 else factors


@dataclass(frozen=True)
class ScanModel:
    """An operator that projects its own grid, so that its data are line integrals times gains.

    A mask or a slight blur counts as the gain that it has for a flat input.

    Attributes
    ----------
    parts : ForwardModel
    image_gain : float
        The typical gain of what is done to the image.
    gains : float or array
        The whole factor on each line integral.
    """

    parts: ForwardModel
    image_gain: float
    gains: float | Array

    @property
    def projector(self) -> Operator:
        return self.parts.projector

    @property
    def is_bare(self) -> bool:
        """Whether every gain is 1."""
        return np.ndim(self.gains) == 0 and self.gains == 1

    def require_invertible(self) -> None:
        """Refuse an operator that FBP cannot undo: one with a blur, or with gains on the pixels."""
        before = self.parts.before
        factors = self.image_gain if before is None else _diagonal_of(before)
        only_masks = factors is not None and np.all(np.isin(factors, (0, self.image_gain)))
        if self.parts.after is not None or not only_masks:
            raise InputError(
                "FBP can undo a factor on each ray, but A also blurs or scales something else. "
                "Pass the projector alone, or use an iterative method."
            )

    def as_measured(self, integrals: Array) -> Array:
        """The data that these line integrals of the image would give."""
        return self.parts.as_measured(self.image_gain * integrals)

    def bare_weights(self, weights: Array | None) -> Array | None:
        """The weights with which the bare projector has the same data term."""
        if self.is_bare:
            return weights
        space = self.projector.range
        weights = np.ones(space.shape, space.dtype) if weights is None else weights
        return (np.square(self.gains) * weights).astype(space.dtype)

    def restated(self, y: Array, weights: Array | None = None) -> PlainScan:
        """The data term of ``y``, for the bare projector. It has the same best image."""
        if not self.is_bare:
            y = np.divide(y, self.gains, out=np.zeros_like(y), where=np.not_equal(self.gains, 0))
        return PlainScan(self.projector, y, self.bare_weights(weights))


class PlainScan(NamedTuple):
    """A projector, line integrals, and their weights. None stands for weights of 1."""

    projector: Operator
    data: Array
    weights: Array | None


def scan_model(A: Operator) -> ScanModel | None:
    """The scan that ``A`` describes, or None if it does not project its own grid."""
    parts = factorize(A)
    if parts is None or not hasattr(parts.projector, "geometry"):
        return None
    if not all(op is None or _keeps_values(op) for op in (parts.before, parts.after)):
        return None
    image_gain = 1.0
    if parts.before is not None:
        passed = apply(parts.before, np.ones(A.domain.shape, A.domain.dtype))
        image_gain = float(np.median(passed[passed > 0.01 * passed.max()]))
    gains = parts.gains
    if parts.after is not None:
        gains = parts.as_measured(np.ones(A.range.shape, A.range.dtype))
    return ScanModel(parts, image_gain, image_gain * gains) if np.any(gains) else None


def require_scan(A: Operator) -> ScanModel:
    """`scan_model`, for a job that cannot be done without the geometry."""
    model = scan_model(A) if isinstance(A, odl.Operator) else None
    if model is None:
        raise InputError(
            "A must know its geometry: pass Projector(space, geometry) or an ODL RayTransform, "
            f"perhaps scaled or masked, not a {type(A).__name__}."
        )
    return model


def _keeps_values(op: Operator) -> bool:
    """Whether ``op`` only scales the entries, or blurs them a little, and moves nothing."""
    space = op.domain
    if not _keeps_shape(op) or not is_nonnegative(op):
        return False
    gains = apply(op, np.ones(space.shape, space.dtype))
    passed = gains > 0.01 * gains.max()
    if not passed.any():
        return False
    # An output is a mean over some inputs. Find how far off they lie along each axis.
    for index in np.indices(space.shape, space.dtype, sparse=True):
        place = np.broadcast_to(index - index.mean(), space.shape).copy()
        first, second = (apply(op, place**n)[passed] / gains[passed] for n in (1, 2))
        shift, variance = np.percentile(
            [np.abs(first - place[passed]), second - first**2], 80, axis=1
        )
        if shift > _LARGEST_SHIFT or variance > _WIDEST_BLUR**2:
            return False
    return True


def pixel_path(A: Operator) -> float | None:
    """For an operator that hides its geometry: its entry for a ray that crosses a whole pixel.

    It is None unless the operator acts like a projector, by summing along lines.
    """
    space = A.domain
    if not (A.is_linear and is_plain(space) and is_plain(A.range)):
        return None
    if min(space.ndim, A.range.ndim) < 2 or A.range.shape == space.shape or not is_nonnegative(A):
        return None
    longest = float(apply(A, np.ones(space.shape, space.dtype)).max())
    middle = impulse(space.shape, point_or_middle(None, space.shape), space.dtype)
    if not 0 < 0.5 * min(space.shape[:2]) * apply(A, middle).max() < longest:
        return None
    return longest / math.hypot(*space.shape[:2])
