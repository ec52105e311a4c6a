"""Every change that importing odlrecon makes to ODL. None changes a numerical result."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import wraps
from numbers import Integral

import numpy as np
import odl
from odl.applications import tomo
from odl.core.set.space import LinearSpace
from odl.functionals.functional import FunctionalTranslation

from odlrecon.operators.algebra.formulas import formula
from odlrecon.operators.support.types import Element, Geometry, Operator

_COMPOSITES = (
    odl.OperatorSum,
    odl.OperatorComp,
    odl.OperatorLeftScalarMult,
    odl.OperatorRightScalarMult,
    FunctionalTranslation,
)


def install() -> None:
    """Make the changes. The package calls this once, when it is imported."""
    _let_lincomb_take_numpy_scalars()
    _keep_powers_shallow()
    _let_a_curved_cone_beam_be_sliced()
    _print_our_expressions_as_formulas()


def _let_lincomb_take_numpy_scalars() -> None:
    """Reason: ODL 1.0's own FISTA passes NumPy scalars to ``lincomb``, which raises on them.

    This can go when we require a version of ODL that has fixed it.
    """
    original = LinearSpace.lincomb

    @wraps(original)
    def lincomb(space: LinearSpace, *args: object, **options: object) -> Element:
        plain = [arg.item() if isinstance(arg, np.number) else arg for arg in args]
        return original(space, *plain, **options)

    LinearSpace.lincomb = lincomb


def _keep_powers_shallow() -> None:
    """Reason: ODL nests ``op ** n`` n deep, so calling it overflows Python's stack at about 500.

    Composing two halves gives the same operator, with a depth of log n.
    """
    original = odl.Operator.__pow__

    @wraps(original)
    def power(op: Operator, n: int) -> Operator:
        if not isinstance(n, Integral) or n <= 3:
            return original(op, n)
        even = original(power(op, n // 2), 2)
        return odl.OperatorComp(op, even) if n % 2 else even

    odl.Operator.__pow__ = power


def _let_a_curved_cone_beam_be_sliced() -> None:
    """Reason: ``geometry[::2]`` passes the detector's one radius where two are expected, and raises."""
    original = tomo.ConeBeamGeometry.__getitem__

    @wraps(original)
    def sliced(geometry: Geometry, indices: object) -> Geometry:
        if geometry.det_curvature_radius is None:
            return original(geometry, indices)
        partition = geometry.partition[indices]
        part = copy.copy(geometry)
        part._Geometry__implementation_cache = {}
        part._Geometry__motion_partition = partition.byaxis[0]
        part._Geometry__detector = copy.copy(geometry.detector)
        part.detector._Detector__partition = partition.byaxis[1:]
        return part

    tomo.ConeBeamGeometry.__getitem__ = sliced


def _print_our_expressions_as_formulas() -> None:
    """Reason: ODL prints a sum or a composition as nested calls, which are hard to read.

    ODL's classes make these nodes, so a subclass of ours cannot change how they print. An
    expression that holds none of our classes prints as before.
    """
    for kind in _COMPOSITES:
        kind.__repr__ = _formula_or(kind.__repr__)
        kind.__str__ = _formula_or(kind.__str__)


def _formula_or(original: Callable[[Operator], str]) -> Callable[[Operator], str]:
    return lambda op: formula(op) if _holds_ours(op) else original(op)


def _holds_ours(op: object) -> bool:
    """Whether an expression contains an operator or a functional of this package."""
    if isinstance(op, _COMPOSITES):
        parts = (getattr(op, name, None) for name in ("left", "right", "operator", "functional"))
        return any(map(_holds_ours, parts))
    return any(kind.__module__.startswith("odlrecon.") for kind in type(op).__mro__)
