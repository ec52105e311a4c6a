"""Potentials: the cost of one difference, or of one coefficient."""

from __future__ import annotations

import numpy as np

from odlrecon.operators.support.arrays import as_array
from odlrecon.operators.support.compiled import kernel
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import positive

_QUADRATIC, _HUBER, _HYPERBOLA, _QGGMRF = range(4)


class Potential:
    """A function ψ(t), for `Roughness` and `PotentialSum`.

    A subclass defines ``value`` and ``derivative`` on NumPy arrays. The other two methods are
    found numerically unless it defines them too.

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
        """ψ(t)."""
        raise InputError(f"{type(self).__name__} must define value(self, t).")

    def derivative(self, t: Array) -> Array:
        """ψ′(t)."""
        raise InputError(f"{type(self).__name__} must define derivative(self, t).")

    def second_derivative(self, t: Array) -> Array:
        """ψ″(t)."""
        t = np.asarray(t, np.float64)
        step = 1e-6 * np.maximum(np.abs(t), 1e-3 * np.abs(t).max(initial=0) or 1e-6)
        return (self.derivative(t + step) - self.derivative(t - step)) / (2 * step)

    def max_curvature(self) -> float:
        """The largest ψ″, or infinity if there is none. It sets the step of `ordered_subsets`."""
        t = np.outer([-1, 1], np.logspace(-12, 12, 241))
        with np.errstate(all="ignore"):
            slopes = np.diff(self.derivative(t), axis=1) / np.diff(t, axis=1)
            at_zero = np.diff(self.derivative(t[:, 0]))[0] / 2e-12
        largest = float(np.nanmax([at_zero, *slopes.ravel()]))
        return largest if largest <= 1.01 * np.nanmax(slopes[:, 10:-10]) else np.inf

    def __call__(self, t: Array) -> Array:
        return self.value(as_array(t, "t"))

    def __repr__(self) -> str:
        settings = [f"{name}={v:g}" for name, v in vars(self).items() if isinstance(v, int | float)]
        return f"{type(self).__name__}({', '.join(settings)})"


class CompiledPotential(Potential):
    """One of the potentials that `evaluate_potential` knows."""

    @property
    def code(self) -> tuple[int, float, float, float]:
        raise NotImplementedError

    def _both(self, t: Array) -> Array:
        t = as_array(t, "t", dtype=np.float64, finite=False)
        results = np.empty((2, t.size))
        evaluate_potential(self.code, t.ravel(), t.size, *results)
        return results.reshape(2, *t.shape)

    def value(self, t: Array) -> Array:
        return self._both(t)[0]

    def derivative(self, t: Array) -> Array:
        return self._both(t)[1]

    def max_curvature(self) -> float:
        return 1.0


class Quadratic(CompiledPotential):
    """``t² / 2``."""

    @property
    def code(self) -> tuple[int, float, float, float]:
        return _QUADRATIC, 0.0, 0.0, 0.0

    def second_derivative(self, t: Array) -> Array:
        return np.ones(np.shape(t))


class Huber(CompiledPotential):
    """``t² / 2`` up to ``|t| = delta``, and ``delta (|t| − delta / 2)`` beyond."""

    def __init__(self, delta: float) -> None:
        self.delta = positive(delta, "delta")

    @property
    def code(self) -> tuple[int, float, float, float]:
        return _HUBER, self.delta, 0.0, 0.0

    def second_derivative(self, t: Array) -> Array:
        return (np.abs(t) <= self.delta).astype(np.float64)


class Hyperbola(CompiledPotential):
    """``delta² (sqrt(1 + (t / delta)²) − 1)`` (Cho and Fessler 2015, equation 53)."""

    def __init__(self, delta: float) -> None:
        self.delta = positive(delta, "delta")

    @property
    def code(self) -> tuple[int, float, float, float]:
        return _HYPERBOLA, self.delta, 0.0, 0.0

    def second_derivative(self, t: Array) -> Array:
        return (1 + (np.asarray(t, np.float64) / self.delta) ** 2) ** -1.5


class QGGMRF(CompiledPotential):
    """``|t|ᵖ / (1 + |t / c|ᵖ⁻ᑫ)`` (Cho and Fessler 2015, equation 54), with 1 ≤ q ≤ p ≤ 2.

    The paper has p = 2, q = 1.2, and c = 10 HU. Give c in the image's unit.
    """

    def __init__(self, p: float, q: float, c: float) -> None:
        self.p, self.q, self.c = positive(p, "p"), positive(q, "q"), positive(c, "c")
        if not 1 <= self.q <= self.p <= 2:
            raise InputError(
                f"QGGMRF is convex only for 1 <= q <= p <= 2, not p={p:g} and q={q:g}."
            )

    @property
    def code(self) -> tuple[int, float, float, float]:
        return _QGGMRF, self.c, self.p, self.q

    def second_derivative(self, t: Array) -> Array:
        p, q, size = self.p, self.q, np.maximum(np.abs(t), 1e-12 * self.c, dtype=np.float64)
        u = (size / self.c) ** (p - q)
        shape = (p - 1) * (p + q * u) * (1 + u) + (p - q) * u * (q - 2 * p - q * u)
        return size ** (p - 2) * shape / (1 + u) ** 3

    def max_curvature(self) -> float:
        return 2.0 if self.p == 2 else np.inf


def compiled_code(potential: Potential) -> tuple[int, float, float, float] | None:
    """What `evaluate_potential` needs, unless the potential is a user's or a user's subclass."""
    return potential.code if type(potential) in (Quadratic, Huber, Hyperbola, QGGMRF) else None  # type: ignore[attr-defined]


def require_potential(potential: object) -> None:
    if not isinstance(potential, Potential):
        raise InputError(
            "potential must be a Potential, such as Quadratic() or Huber(delta): not "
            f"{potential!r}."
        )


@kernel
def evaluate_potential(
    code: tuple[int, float, float, float], t: Array, count: int, value: Array, slope: Array
) -> None:
    """ψ and ψ′ of ``t[:count]``."""
    kind, scale, p, q = code
    if kind == _QUADRATIC:
        for n in range(count):
            value[n], slope[n] = 0.5 * t[n] ** 2, t[n]
    elif kind == _HUBER:
        for n in range(count):
            slope[n] = limited = min(max(t[n], -scale), scale)
            value[n] = limited * (t[n] - 0.5 * limited)
    elif kind == _HYPERBOLA:
        inverse = 1 / scale
        for n in range(count):
            root = np.sqrt(1 + (t[n] * inverse) ** 2)
            shared = t[n] / (root * (root + 1))
            value[n], slope[n] = shared * t[n] * root, shared * (root + 1)
    else:
        for n in range(count):
            size = abs(t[n])
            u, lower = (size / scale) ** (p - q), size if p == 2 else size ** (p - 1)
            value[n] = lower * size / (1 + u)
            slope[n] = np.sign(t[n]) * lower * (p + q * u) / (1 + u) ** 2
