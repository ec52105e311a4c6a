"""Nonlinear diffusion filters for noisy projections (Son, Kim and Lee 2014)."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from odlrecon.operators.algebra.base import ArrayOperator
from odlrecon.operators.support.arrays import require_space
from odlrecon.operators.support.compiled import in_parallel, kernel
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, Space
from odlrecon.operators.support.validation import positive, whole

_PERONA_MALIK, _GEOMETRIC, _COMBINED = range(3)
_TINY = 1e-300  # avoids 0 / 0 in flat areas


class _Diffusion(ArrayOperator):
    """What the three filters share: the checks on their arguments, and the iteration."""

    _kind: int
    # The defaults of K and delta, as multiples of the measured noise.
    _default_K = 1.0
    _default_delta = 1.0

    def __init__(
        self,
        space: Space,
        n_iter: int,
        axes: int | Sequence[int] | None,
        K: float | None = None,
        delta: float | None = None,
        a: float = 0,
        pm_step: float = 0,
        geometric_step: float | None = None,
    ) -> None:
        require_space(space)
        super().__init__(space, space)
        chosen = np.arange(space.ndim)[-2:] if axes is None else np.atleast_1d(axes)
        if (
            space.ndim > 3
            or chosen.dtype.kind != "i"
            or not np.all((-space.ndim <= chosen) & (chosen < space.ndim))
        ):
            raise InputError(
                f"axes must list axes of a space of up to 3 dimensions: not {axes!r} of "
                f"{space.shape}."
            )
        self.axes = tuple(sorted({int(axis) % space.ndim for axis in chosen}))
        self.n_iter = whole(n_iter, "n_iter", minimum=0)
        self.K = None if K is None else positive(K, "K")
        self.delta = None if delta is None else positive(delta, "delta", or_zero=True)
        if geometric_step is None:
            geometric_step = 0.5 / max(len(self.axes), 2)
        steps = {"a": a, "The step": pm_step, "The geometric step": geometric_step}
        self._constants = tuple(
            positive(value, name, or_zero=True) for name, value in steps.items()
        )

    def _apply(self, x: Array) -> Array:
        noise = _noise(x, self.axes) if self.K is None or self.delta is None else 0.0
        K = self.K or self._default_K * noise or 1.0
        delta = self._default_delta * noise if self.delta is None else self.delta
        # The kernel works on 3-D arrays, so axes of length 1 are put in front.
        added_axes = 3 - x.ndim
        active = np.isin(np.arange(3), np.add(self.axes, added_axes))
        old = x.reshape((1,) * added_axes + x.shape).copy()
        new = np.empty_like(old)

        def step(start: int, stop: int) -> None:
            _diffuse(old, active, self._kind, K, delta, *self._constants, start, stop, new)

        for _ in range(self.n_iter):
            in_parallel(step, len(old), 10 * old.size)
            old, new = new, old
        return old.reshape(x.shape)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(axes={self.axes}, n_iter={self.n_iter})"


class PeronaMalik(_Diffusion):
    """A diffusion filter that smooths noise and stops at edges.

    One iteration is ``p ← p + (step / 4) Σ ∇ / (1 + (∇/K)²)``. The sum is over the differences ∇
    from a pixel p to its four neighbours. With n axes there are 2n neighbours, and 4 becomes 2n.
    Nothing flows across the border, so the total of the counts is kept.

    Parameters
    ----------
    space : Space
        The space of the data or image to filter, such as ``A.range``. It has up to 3 dimensions.
    K : float, optional
        The difference between neighbours at which the flow is halved, in the input's unit (usually
        counts). The default is the standard deviation of the noise, measured in each input.
    step : float, default 1.0
        The step size of one iteration. Above 1, the result can become negative.
    n_iter : int, default 8
        The number of iterations.
    axes : int or sequence of int, optional
        The axes along which to filter. The default is the last two, so each view of 3-D data is
        filtered as its own image. For a volume, use ``(0, 1)`` or ``(0, 1, 2)``.

    Examples
    --------
    >>> orc.PeronaMalik(odl.rn(3), K=4, n_iter=1)([0, 4, 0]).data.tolist()
    [1.0, 2.0, 1.0]
    """

    _kind = _PERONA_MALIK

    def __init__(
        self,
        space: Space,
        *,
        K: float | None = None,
        step: float = 1.0,
        n_iter: int = 8,
        axes: int | Sequence[int] | None = None,
    ) -> None:
        super().__init__(space, n_iter, axes, K=K, delta=0, pm_step=step)


class GeometricDiffusion(_Diffusion):
    """A diffusion filter that removes spikes and keeps edges.

    One iteration is ``p ← p + step Σ P² / (P² + D²) · (p₊ + p₋ − 2p)``. The sum is over the axes,
    and p₊ and p₋ are the neighbours of a pixel p along one axis. ``D = max(|p₊ − p₋| − delta, 0)``
    measures an edge, and ``P = |p − (p₊ + p₋)/2| − D/2`` measures a spike.

    The total of the counts is not kept. At a few counts per bin, about 3 % of them are lost.

    Parameters
    ----------
    space : Space
        The space of the data or image to filter, such as ``A.range``. It has up to 3 dimensions.
    delta : float, optional
        Differences smaller than this are not edges. It is in the input's unit (usually counts). The
        default is the standard deviation of the noise, measured in each input.
    step : float, optional
        The step size of one iteration. The default is 0.25, or 1/6 with three axes.
    n_iter : int, default 3
        The number of iterations. Beyond 5 to 10, they add more blur than they remove noise.
    axes : int or sequence of int, optional
        The axes along which to filter. The default is the last two, so each view of 3-D data is
        filtered as its own image. For a volume, use ``(0, 1)`` or ``(0, 1, 2)``.

    Examples
    --------
    >>> orc.GeometricDiffusion(odl.rn(5), delta=0, n_iter=1)([0, 0, 8, 0, 0]).data.tolist()
    [0.0, 0.0, 4.0, 0.0, 0.0]
    """

    _kind = _GEOMETRIC

    def __init__(
        self,
        space: Space,
        *,
        delta: float | None = None,
        step: float | None = None,
        n_iter: int = 3,
        axes: int | Sequence[int] | None = None,
    ) -> None:
        super().__init__(space, n_iter, axes, K=1, delta=delta, geometric_step=step)


class CombinedDiffusion(_Diffusion):
    """A filter that uses `GeometricDiffusion` at spikes, and `PeronaMalik` at the other pixels.

    A pixel p is a spike if ``|P| > a·D`` along every filtered axis. With the neighbours p₊ and p₋
    along an axis, ``D = max(|p₊ − p₋| − delta, 0)`` and ``P = |p − (p₊ + p₋)/2| − D/2``.

    Son, Kim and Lee (2014) test a signed P. That would remove only bright noise, and so lose counts.

    Parameters
    ----------
    space : Space
        The space of the data or image to filter, such as ``A.range``. It has up to 3 dimensions.
    K : float, optional
        The difference between neighbours at which the Perona-Malik flow is halved, in the input's
        unit (usually counts). The default is the standard deviation of the noise in each input.
    delta : float, optional
        Differences smaller than this are not edges. It is in the input's unit (usually counts). The
        default is the standard deviation of the noise, measured in each input.
    a : float, default 1.0
        The threshold on ``|P| / D``. With a larger value, fewer pixels are spikes.
    pm_step : float, default 1.0
        The step size of the Perona-Malik update. Above 1, the result can become negative.
    geometric_step : float, optional
        The step size of the geometric update. The default is 0.25, or 1/6 with three axes.
    n_iter : int, default 5
        The number of iterations.
    axes : int or sequence of int, optional
        The axes along which to filter. The default is the last two, so each view of 3-D data is
        filtered as its own image. For a volume, use ``(0, 1)`` or ``(0, 1, 2)``.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).poisson(20, (64, 64))
    >>> smooth = orc.CombinedDiffusion(odl.rn((64, 64)))(noisy)
    >>> bool(smooth.data.std() < 0.4 * noisy.std())
    True
    """

    _kind = _COMBINED

    def __init__(
        self,
        space: Space,
        *,
        K: float | None = None,
        delta: float | None = None,
        a: float = 1.0,
        pm_step: float = 1.0,
        geometric_step: float | None = None,
        n_iter: int = 5,
        axes: int | Sequence[int] | None = None,
    ) -> None:
        super().__init__(space, n_iter, axes, K, delta, a, pm_step, geometric_step)


def _noise(x: Array, axes: tuple[int, ...]) -> float:
    """Estimate the noise's standard deviation from second differences along the longest axis.

    Their sizes are averaged with the local counts as weights. A median would be zero when most
    bins have no counts.
    """
    axis = max(axes, key=lambda axis: x.shape[axis])
    if x.shape[axis] < 3:
        return 0.0
    line = np.moveaxis(x, axis, 0)
    level = np.abs(line[:-2] + line[1:-1] + line[2:])
    second_differences = np.abs(np.diff(line, 2, axis=0))
    weighted_sum = float(np.sum(level * second_differences, dtype=np.float64))
    total_weight = float(level.sum(dtype=np.float64)) or 1
    # In Gaussian noise, the mean size of a second difference is sqrt(12 / π) standard deviations.
    return math.sqrt(math.pi / 12) * weighted_sum / total_weight


@kernel
def _diffuse(
    old: Array,
    active: Array,
    kind: int,
    K: float,
    delta: float,
    a: float,
    pm_step: float,
    geometric_step: float,
    start: int,
    stop: int,
    new: Array,
) -> None:
    """Do one iteration on the planes ``start:stop``. A border pixel is its own outer neighbour."""
    planes, rows, length = old.shape
    flow = np.empty(length)
    geometric = np.empty(length)
    is_spike = np.empty(length, np.bool_)
    padded = np.empty(length + 2, old.dtype)
    pm_step /= 2 * active.sum()
    for i in range(start, stop):
        for j in range(rows):
            centre = old[i, j]
            flow[:] = 0
            geometric[:] = 0
            is_spike[:] = True
            for axis in range(3):
                if not active[axis]:
                    continue
                if axis == 0:
                    before = old[max(i - 1, 0), j]
                    after = old[min(i + 1, planes - 1), j]
                elif axis == 1:
                    before = old[i, max(j - 1, 0)]
                    after = old[i, min(j + 1, rows - 1)]
                else:
                    padded[0] = centre[0]
                    padded[1:-1] = centre
                    padded[-1] = centre[-1]
                    before = padded[:-2]
                    after = padded[2:]
                for k in range(length):
                    down = np.float64(before[k]) - centre[k]
                    up = np.float64(after[k]) - centre[k]
                    edge = max(abs(up - down) - delta, 0.0)
                    spike = abs(0.5 * abs(up + down) - 0.5 * edge)
                    flow[k] += down / (1 + (down / K) ** 2) + up / (1 + (up / K) ** 2)
                    geometric[k] += spike**2 / (spike**2 + edge**2 + _TINY) * (up + down)
                    is_spike[k] &= spike > a * edge
            target = new[i, j]
            for k in range(length):
                use_geometric = kind == _GEOMETRIC or (kind == _COMBINED and is_spike[k])
                change = geometric_step * geometric[k] if use_geometric else pm_step * flow[k]
                target[k] = centre[k] + change
