"""Potentials: the cost of one difference, or of one coefficient."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.compiled import kernel
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array, ArrayLike
from odlrecon.operators.support.validation import positive

_QUADRATIC, _HUBER, _HYPERBOLA, _QGGMRF, _LOG, _LP = range(6)

PotentialCode: TypeAlias = tuple[int, float, float, float]
"""A built-in potential in the form that compiled code takes: its kind, its scale, p and q."""


class Potential:
    """The base class of potentials: functions ψ(t) for `Roughness`, `PotentialSum` and TV.

    A potential is the cost of one number t, such as a difference between neighbours. Calling it
    gives ψ(t). A subclass defines ``value`` and ``derivative`` on NumPy arrays. It may also define
    ``second_derivative`` and ``max_curvature``, which are otherwise computed numerically.

    Examples
    --------
    >>> class LogCosh(orc.Potential):
    ...     def value(self, t):
    ...         return np.logaddexp(t, -t) - np.log(2)
    ...     def derivative(self, t):
    ...         return np.tanh(t)
    >>> orc.check_gradient(orc.Roughness(orc.image_space((8, 8)), LogCosh()))
    True
    """

    def value(self, t: Array) -> Array:
        """Evaluate the potential ψ(t).

        Parameters
        ----------
        t : ndarray
            The differences or coefficients, in the image's unit.

        Returns
        -------
        ndarray
            ψ of each entry, in the shape of ``t``.

        Examples
        --------
        >>> orc.Huber(1).value(np.array([0.5, 3])).tolist()
        [0.125, 2.5]
        """
        raise InputError(f"{type(self).__name__} must define value(self, t).")

    def derivative(self, t: Array) -> Array:
        """Evaluate the first derivative ψ′(t).

        Parameters
        ----------
        t : ndarray
            The differences or coefficients, in the image's unit.

        Returns
        -------
        ndarray
            ψ′ of each entry, in the shape of ``t``.

        Examples
        --------
        >>> orc.Huber(1).derivative(np.array([0.5, 3])).tolist()
        [0.5, 1.0]
        """
        raise InputError(f"{type(self).__name__} must define derivative(self, t).")

    def second_derivative(self, t: Array) -> Array:
        """Evaluate the second derivative ψ″(t).

        Parameters
        ----------
        t : ndarray
            The differences or coefficients, in the image's unit.

        Returns
        -------
        ndarray
            ψ″ of each entry, in the shape of ``t``.

        Examples
        --------
        >>> orc.Huber(1).second_derivative(np.array([0.5, 3])).tolist()
        [1.0, 0.0]
        """
        t = np.asarray(t, np.float64)
        least_size = 1e-3 * np.abs(t).max(initial=0) or 1e-6
        step = 1e-6 * np.maximum(np.abs(t), least_size)
        return (self.derivative(t + step) - self.derivative(t - step)) / (2 * step)

    def max_curvature(self) -> float:
        """Give the largest second derivative ψ″, which sets the step of `ordered_subsets`.

        Returns
        -------
        float
            The largest ψ″(t) over all t, or infinity if ψ″ has no upper limit.

        Examples
        --------
        >>> orc.Huber(1).max_curvature()
        1.0
        """
        t = np.outer([-1, 1], np.logspace(-12, 12, 241))  # ten points in each decade
        with np.errstate(all="ignore"):
            slopes = np.diff(self.derivative(t), axis=1) / np.diff(t, axis=1)
            at_zero = np.diff(self.derivative(t[:, 0]))[0] / 2e-12
        largest = float(np.nanmax([at_zero, *slopes.ravel()]))
        # If ψ″ still grows in the first or the last decade, it is taken to have no limit.
        largest_inside = np.nanmax(slopes[:, 10:-10])
        return largest if largest <= 1.01 * largest_inside else np.inf

    def __call__(self, t: ArrayLike) -> Array:
        return self.value(as_array(t, "t"))

    def __repr__(self) -> str:
        settings = [f"{name}={v:g}" for name, v in vars(self).items() if isinstance(v, int | float)]
        return f"{type(self).__name__}({', '.join(settings)})"


class CompiledPotential(Potential):
    """A built-in potential, which the compiled `evaluate_potential` can compute."""

    @property
    def code(self) -> PotentialCode:
        """The potential's kind, scale, p and q, in the form that compiled code takes."""
        raise NotImplementedError

    def _value_and_derivative(self, t: Array) -> Array:
        t = as_array(t, "t", dtype=np.float64, finite=False)
        results = np.empty((2, t.size))
        evaluate_potential(self.code, t.ravel(), t.size, *results)
        return results.reshape(2, *t.shape)

    def value(self, t: Array) -> Array:
        return self._value_and_derivative(t)[0]

    def derivative(self, t: Array) -> Array:
        return self._value_and_derivative(t)[1]

    def max_curvature(self) -> float:
        return 1.0


class Quadratic(CompiledPotential):
    """The quadratic potential ``ψ(t) = t² / 2``.

    It smooths noise and edges alike.

    Examples
    --------
    >>> orc.Quadratic()([1, 4]).tolist()
    [0.5, 8.0]
    """

    @property
    def code(self) -> PotentialCode:
        return _QUADRATIC, 0.0, 0.0, 0.0

    def second_derivative(self, t: Array) -> Array:
        return np.ones(np.shape(t))


class Huber(CompiledPotential):
    """Huber's potential, which is quadratic for small t and linear for large t.

    ``ψ(t) = t² / 2`` up to ``|t| = delta``, and ``ψ(t) = delta (|t| − delta / 2)`` beyond.

    Parameters
    ----------
    delta : float
        The size of t at which ψ changes from quadratic to linear, in the image's unit. It must be
        positive. Differences much larger than this are treated as edges, and are smoothed less.

    Examples
    --------
    >>> orc.Huber(delta=1)([1, 4]).tolist()
    [0.5, 3.5]
    """

    def __init__(self, delta: float) -> None:
        self.delta = positive(delta, "delta")

    @property
    def code(self) -> PotentialCode:
        return _HUBER, self.delta, 0.0, 0.0

    def second_derivative(self, t: Array) -> Array:
        return (np.abs(t) <= self.delta).astype(np.float64)


class Hyperbola(CompiledPotential):
    """The hyperbola potential, which changes smoothly from quadratic to linear.

    ``ψ(t) = delta² (sqrt(1 + (t / delta)²) − 1)`` (Cho and Fessler 2015, equation 53).

    Parameters
    ----------
    delta : float
        The size of t at which ψ changes from quadratic to linear, in the image's unit. It must be
        positive. Differences much larger than this are treated as edges, and are smoothed less.

    Examples
    --------
    >>> orc.Hyperbola(delta=3)([0, 4]).round(6).tolist()
    [0.0, 6.0]
    """

    def __init__(self, delta: float) -> None:
        self.delta = positive(delta, "delta")

    @property
    def code(self) -> PotentialCode:
        return _HYPERBOLA, self.delta, 0.0, 0.0

    def second_derivative(self, t: Array) -> Array:
        return (1 + (np.asarray(t, np.float64) / self.delta) ** 2) ** -1.5


class QGGMRF(CompiledPotential):
    """The potential of the q-generalised Gaussian Markov random field.

    ``ψ(t) = |t|ᵖ / (1 + |t / c|ᵖ⁻ᑫ)`` (Cho and Fessler 2015, equation 54). It is convex for
    1 ≤ q ≤ p ≤ 2, and other powers are refused. The paper uses p = 2, q = 1.2 and c = 10 HU.

    Parameters
    ----------
    p : float
        The power with which ψ grows where ``|t|`` is much smaller than c.
    q : float
        The power with which ψ grows where ``|t|`` is much larger than c. A smaller q keeps edges
        sharper.
    c : float
        The size of t at which the power changes, in the image's unit. It must be positive.

    Examples
    --------
    >>> orc.QGGMRF(p=2, q=1, c=1)([1, 3]).tolist()
    [0.5, 2.25]
    """

    def __init__(self, p: float, q: float, c: float) -> None:
        self.p = positive(p, "p")
        self.q = positive(q, "q")
        self.c = positive(c, "c")
        if not 1 <= self.q <= self.p <= 2:
            raise InputError(
                f"QGGMRF is convex only for 1 <= q <= p <= 2, not p={p:g} and q={q:g}."
            )

    @property
    def code(self) -> PotentialCode:
        return _QGGMRF, self.c, self.p, self.q

    def second_derivative(self, t: Array) -> Array:
        p, q = self.p, self.q
        size = np.maximum(np.abs(t), 1e-12 * self.c, dtype=np.float64)
        u = (size / self.c) ** (p - q)
        numerator = (p - 1) * (p + q * u) * (1 + u) + (p - q) * u * (q - 2 * p - q * u)
        return size ** (p - 2) * numerator / (1 + u) ** 3

    def max_curvature(self) -> float:
        return 2.0 if self.p == 2 else np.inf


class Log(CompiledPotential):
    """The logarithmic potential ``ψ(t) = delta · log(1 + |t| / delta)``. It is not convex.

    Small t cost as much as in TV, and large t cost far less. So edges keep their full height and
    stay sharp (Candès, Wakin and Boyd 2008, J. Fourier Anal. Appl. 14, 877). It has a corner at
    zero, which the ``eps`` of `TotalVariation` rounds off.

    Parameters
    ----------
    delta : float
        The size of t beyond which ψ flattens, in the image's unit. It must be positive. Choose it
        above the noise, and below the faintest edge that is to stay sharp.

    Examples
    --------
    >>> orc.Log(delta=1)([0.01, 100]).round(2).tolist()
    [0.01, 4.62]
    """

    def __init__(self, delta: float) -> None:
        self.delta = positive(delta, "delta")

    @property
    def code(self) -> PotentialCode:
        return _LOG, self.delta, 0.0, 0.0

    def second_derivative(self, t: Array) -> Array:
        return -self.delta / (self.delta + np.abs(t, dtype=np.float64)) ** 2

    def max_curvature(self) -> float:
        return np.inf


class Lp(CompiledPotential):
    """The power ``ψ(t) = (t² + eps)^(p / 2)``, which is ``|t|ᵖ`` with its corner rounded off.

    For p below 1 it is not convex, and favours a few high edges over many low ones (Chartrand 2007,
    IEEE Signal Process. Lett. 14, 707).

    Parameters
    ----------
    p : float
        The power, above 0 and up to 2.
    eps : float
        Rounds off the corner at zero, in the image's unit squared. It must be positive.

    Examples
    --------
    >>> orc.Lp(p=0.5, eps=1e-12)([4, -9]).round(6).tolist()
    [2.0, 3.0]
    """

    def __init__(self, p: float, eps: float) -> None:
        self.p = positive(p, "p")
        self.eps = positive(eps, "eps")
        if self.p > 2:
            raise InputError(f"p must be above 0 and at most 2, not {p:g}.")

    @property
    def code(self) -> PotentialCode:
        return _LP, self.eps, self.p, 0.0

    def second_derivative(self, t: Array) -> Array:
        squares = np.square(t, dtype=np.float64)
        return (
            self.p * (squares + self.eps) ** (self.p / 2 - 2) * ((self.p - 1) * squares + self.eps)
        )

    def max_curvature(self) -> float:
        return self.p * self.eps ** (self.p / 2 - 1)


class Straightened(Potential):
    """A potential whose slope stays level from ``low`` to ``high``, and only then falls as its own does.

    That makes it more nearly convex.
    """

    def __init__(self, potential: Potential, low: float, high: float) -> None:
        self.potential, self.low, self.high = potential, low, high
        self._slope, beyond = potential.derivative(np.array([low, high]))
        self._factor = self._slope / beyond if beyond > 0 else 0.0

    def value(self, t: Array) -> Array:
        size, (at_low, at_high) = np.abs(t), self.potential.value(np.array([self.low, self.high]))
        own = self.potential.value(size)
        line = at_low + self._slope * (np.minimum(size, self.high) - self.low)
        return np.where(
            size < self.low, own, line + self._factor * (own - at_high) * (size > self.high)
        )

    def derivative(self, t: Array) -> Array:
        size, own = np.abs(t), self.potential.derivative(t)
        return np.where(
            size < self.low,
            own,
            np.where(size > self.high, self._factor * own, self._slope * np.sign(t)),
        )


def compiled_code(potential: Potential) -> PotentialCode | None:
    """The code for `evaluate_potential`. It is None for a user's class, even a subclass of ours."""
    is_built_in = type(potential) in (Quadratic, Huber, Hyperbola, QGGMRF, Log, Lp)
    return potential.code if is_built_in and isinstance(potential, CompiledPotential) else None


def _secants(potential: Potential) -> Array:
    """The slopes of ψ′ between neighbouring points, over 24 decades on both sides of zero."""
    size = np.logspace(-12, 12, 241)
    t = np.concatenate([-size[::-1], size])
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.diff(potential.derivative(t)) / np.diff(t))


def is_convex(potential: Potential) -> bool:
    if (code := compiled_code(potential)) is not None:
        return not (code[0] == _LOG or (code[0] == _LP and code[2] < 1))
    secants = _secants(potential)
    return bool(secants.min() >= -1e-6 * np.median(np.abs(secants)))


def largest_bend(potential: Potential) -> float:
    """The largest ``|ψ″|``, which is the Lipschitz constant of ψ′."""
    return max(potential.max_curvature(), -float(_secants(potential).min()))


def require_potential(potential: object) -> Potential:
    """Require a `Potential`, and return it."""
    if not isinstance(potential, Potential):
        raise InputError(
            "potential must be a Potential, such as Quadratic() or Huber(delta): not "
            f"{potential!r}."
        )
    return potential


@kernel
def evaluate_potential(
    code: PotentialCode, t: Array, count: int, value: Array, slope: Array
) -> None:
    """Write ψ and ψ′ of ``t[:count]`` to ``value`` and ``slope``."""
    kind, scale, p, q = code
    if kind == _QUADRATIC:
        for n in range(count):
            entry = t[n]
            value[n] = 0.5 * entry**2
            slope[n] = entry
    elif kind == _HUBER:
        for n in range(count):
            limited = min(max(t[n], -scale), scale)
            slope[n] = limited
            value[n] = limited * (t[n] - 0.5 * limited)
    elif kind == _HYPERBOLA:
        inverse = 1 / scale
        for n in range(count):
            root = np.sqrt(1 + (t[n] * inverse) ** 2)
            shared = t[n] / (root * (root + 1))
            value[n] = shared * t[n] * root
            slope[n] = shared * (root + 1)
    elif kind == _LOG:
        for n in range(count):
            ratio = abs(t[n]) / scale
            value[n] = scale * np.log1p(ratio)
            slope[n] = np.sign(t[n]) / (1 + ratio)
    elif kind == _LP:
        for n in range(count):
            square = np.float64(t[n]) ** 2 + scale
            value[n] = square ** (p / 2)
            slope[n] = p * t[n] * value[n] / square
    else:
        for n in range(count):
            size = abs(t[n])
            u = (size / scale) ** (p - q)
            lower = size if p == 2 else size ** (p - 1)
            value[n] = lower * size / (1 + u)
            slope[n] = np.sign(t[n]) * lower * (p + q * u) / (1 + u) ** 2
