"""Every change that importing odlrecon makes to ODL.

Most changes give a meaning to something that failed, or hold only for expressions with one of our
pieces in them. But a program that uses ODL alone does change where it hands an operator to NumPy:
the operator then acts as a matrix, and no longer as one entry of an array of objects.
"""

from __future__ import annotations

import copy
import sys
from collections.abc import Callable
from functools import wraps
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import odl
from odl.applications import tomo
from odl.core.set.space import LinearSpace, LinearSpaceElement
from odl.functionals.functional import FunctionalComp, FunctionalSum, FunctionalTranslation

from odlrecon.operators.algebra.base import ArrayFunctional, ArrayOperator
from odlrecon.operators.algebra.elements import LikeArray, for_numpy
from odlrecon.operators.algebra.expressions import evaluate
from odlrecon.operators.algebra.formulas import formula
from odlrecon.operators.algebra.matrices import matrix_shape
from odlrecon.operators.algebra.norms import gradient_lipschitz, matrix_norm
from odlrecon.operators.algebra.splitting.compound import Expression
from odlrecon.operators.algebra.with_arrays import (
    array_times,
    divided_input,
    dot_t,
    scaled_input,
    scaled_output,
    shifted,
    times_array,
    with_sparse,
)
from odlrecon.operators.support.arrays import array_in
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.layouts import element, has_layout, natural
from odlrecon.operators.support.types import (
    ArrayLike,
    Element,
    Functional,
    Geometry,
    Image,
    Operator,
)

_COMPOSITES = (
    odl.OperatorSum,
    odl.OperatorComp,
    odl.OperatorLeftScalarMult,
    odl.OperatorRightScalarMult,
    odl.OperatorLeftVectorMult,
    odl.OperatorRightVectorMult,
    odl.OperatorVectorSum,
    FunctionalTranslation,
)
_CONTAINERS = (odl.BroadcastOperator, odl.ReductionOperator, odl.DiagonalOperator)
_PARTS = ("left", "right", "operator", "functional", "operators", "functionals")

_CURES: dict[Callable, str] = {
    **dict.fromkeys([np.inner, np.outer, np.kron, np.tensordot], "Use @, or as_scipy."),
    **dict.fromkeys([np.vstack, np.stack, np.concatenate], "Use odl.BroadcastOperator(A, B)."),
    np.hstack: "Use odl.ReductionOperator(A, B), or unknowns.",
    np.block: "Use odl.ProductSpaceOperator, or unknowns.",
    np.where: "To ignore some outputs, write mask * A.",
    np.linalg.norm: "Write A.norm().",
}

_Method: TypeAlias = Callable[[Operator, Any], Any]


def install() -> None:
    """Make the changes. The package calls this once, when it is imported."""
    _let_lincomb_take_numpy_scalars()
    _keep_powers_shallow()
    _let_a_curved_cone_beam_be_sliced()
    _print_our_expressions_as_formulas()
    _let_operators_meet_arrays()
    _give_operators_a_matrix_s_attributes()
    _let_our_expressions_take_and_give_arrays()
    _warn_of_two_easy_slips()
    _explain_a_forgotten_unknown()
    _compute_lipschitz_constants_on_demand()
    _give_our_sums_a_proximal()
    _let_python_s_sum_keep_our_operators_linear()
    Functional.grad = grad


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


def _let_operators_meet_arrays() -> None:
    """Reason: in ODL, ``A @ array`` and ``A - array`` raise, and ``array * A`` is an array of operators.

    Any of ODL's classes can stand at the top of an expression, so their base class is changed.
    """
    meanings: dict[str, _Method] = {
        "__matmul__": times_array,
        "__rmatmul__": array_times,
        "__mul__": scaled_input,
        "__rmul__": scaled_output,
        "__truediv__": divided_input,
        "__add__": shifted,
        "__radd__": shifted,
        "__sub__": lambda op, y: shifted(op, -1.0 * y),
        "__rsub__": lambda op, y: shifted(-op, y),
    }
    for kind in (odl.Operator, odl.OperatorRightScalarMult, Functional):
        for name in meanings.keys() & vars(kind).keys():
            setattr(kind, name, _or_with_array(vars(kind)[name], meanings[name]))
    odl.Operator.__array_ufunc__ = None  # NumPy then leaves its arithmetic to the methods above
    odl.Operator.__array_function__ = _array_function


def _or_with_array(original: _Method, with_array: _Method) -> _Method:
    @wraps(original)
    def method(op: Operator, other: Any) -> Any:
        if isinstance(other, np.generic | np.ndarray) and other.ndim == 0:
            return original(op, other.item())
        if (
            isinstance(other, np.ndarray)
            and (other.dtype == object or op.is_functional)
            and not _holds_ours(op)
        ):
            return np.frompyfunc(lambda entry: original(op, entry), 1, 1)(other)  # as in ODL alone
        if hasattr(other, "tocsr") and with_array in (times_array, array_times):
            return with_sparse(op, other, on_the_left=with_array is array_times)
        if isinstance(other, list | tuple) and with_array is times_array:
            return times_array(op, other)
        if hasattr(other, "__array__") and not isinstance(other, LinearSpaceElement):
            return with_array(op, other if with_array is times_array else np.asarray(other))
        return original(op, other)

    return method


def _array_function(
    op: Operator, function: Callable, types: object, args: tuple, options: dict[str, Any]
) -> Any:
    if function is np.dot:
        return args[0] @ args[1]
    if function is np.transpose:
        return op.T
    if function in _CURES and _holds_ours(args):
        raise InputError(f"np.{function.__name__} cannot take an operator. {_CURES[function]}")
    return np.empty(0).__array_function__(function, (), args, options)  # NumPy's own version


class _Computed:
    """Like a property, but a user's subclass may still set an attribute of this name."""

    def __init__(self, compute: Callable[[Operator], object]) -> None:
        self._compute = compute

    def __get__(self, op: Operator | None, kind: type) -> object:
        if op is None:
            return self
        if not (has_layout(op.domain) and has_layout(op.range)):
            raise AttributeError("Only an operator between spaces of arrays has .T and .shape.")
        return self._compute(op)


def _give_operators_a_matrix_s_attributes() -> None:
    """Reason: ODL's operators have no ``.T`` and no ``.shape``, and their ``.norm()`` raises."""
    original = odl.Operator.norm

    def transposed(op: Operator) -> Operator:
        if not op.is_linear:
            raise AttributeError("Only a linear operator has .T. Try op.derivative(x).T.")
        return dot_t(op)

    def norm(self: Operator, estimate: bool = False, **options: object) -> float:
        """Give the operator's norm.

        Parameters
        ----------
        estimate : bool, default False
            False gives the largest singular value of the matrix, which goes with ``.T``. True gives
            ODL's estimate in the weighted norms of the spaces, which goes with ``.adjoint``.
        **options
            For ODL's ``power_method_opnorm``.

        Returns
        -------
        float
            The norm.
        """
        if estimate or self.is_functional or not (self.is_linear or _holds_ours(self)):
            return float(original(self, estimate, **options))
        return matrix_norm(self)

    odl.Operator.T = _Computed(transposed)
    odl.Operator.shape = _Computed(matrix_shape)
    odl.Operator.norm = norm


def _let_our_expressions_take_and_give_arrays() -> None:
    """Reason: a call of ``2 * A`` should take and give what a call of ``A`` does."""

    def call(op: Operator, x: Any, out: Element | None = None, **options: object) -> Any:
        if not _holds_ours(op):
            return odl.Operator.__call__(op, x, out, **options)
        is_array = hasattr(x, "__array__") or isinstance(x, list | tuple)
        fits = isinstance(x, LinearSpaceElement) and x in op.domain  # a Result has a space too
        if is_array and not fits and has_layout(op.domain):
            x = element(op.domain, array_in(op.domain, x, "The input"))
        result = odl.Operator.__call__(op, x, out, **options)
        return for_numpy(result) if out is None else result

    for kind in (*_COMPOSITES, *_CONTAINERS):
        kind.__call__ = call


def _warn_of_two_easy_slips() -> None:
    """Reason: in ODL, ``f * 2`` is x ↦ f(2x) and ``A @ element`` is an operator. Few mean that."""

    def warning(original: _Method, sign: str) -> _Method:
        @wraps(original)
        def method(op: Operator, other: Any) -> Any:
            caller = sys._getframe(1).f_globals.get("__name__", "").partition(".")[0]
            if caller not in ("odl", "odlrecon") and _holds_ours(op):
                slip = _slip(op, sign, other)
                if slip is not None:
                    warn(slip)
            return original(op, other)

        return method

    Functional.__mul__ = warning(Functional.__mul__, "*")
    Functional.__truediv__ = warning(odl.Operator.__truediv__, "/")
    odl.Operator.__matmul__ = warning(odl.Operator.__matmul__, "@")


def _slip(op: Operator, sign: str, other: Any) -> str | None:
    if sign == "@":
        if isinstance(other, LikeArray) and not op.is_functional:
            return (
                "For an ODL element z, A @ z is the operator x ↦ A(z · x). To apply A, write A(z) "
                "or A @ z.data. To keep the operator, write A * z."
            )
        return None
    if not isinstance(other, Real) or other in (0, 1) or op.is_linear:
        return None
    factor = float(other) if sign == "*" else 1 / float(other)
    return (
        f"In ODL, f {sign} {other:g} is x ↦ f(x {sign} {other:g}). To scale the value, write "
        f"{factor:g} * f. To scale the input, write f @ odl.ScalingOperator(f.domain, {factor:g})."
    )


def _explain_a_forgotten_unknown() -> None:
    """Reason: for ``f @ low + g``, ODL only prints the two spaces."""
    original = Functional.__add__

    @wraps(original)
    def added(f: Functional, g: Any) -> Functional:
        if (
            isinstance(g, odl.functionals.Functional)
            and f.domain != g.domain
            and _holds_ours([f, g])
        ):
            for whole, part in ((f, g), (g, f)):
                if part.domain in getattr(whole.domain, "spaces", ()):
                    raise odl.OpTypeError(
                        f"{formula(whole)} has several unknowns, and {formula(part)} has one. "
                        "Compose the second with its unknown, as in g @ low."
                    )
        return original(f, g)

    Functional.__add__ = added


def _compute_lipschitz_constants_on_demand() -> None:
    """Reason: ODL asks for ``grad_lipschitz`` whenever it builds a sum, and ours cost projections.

    It also has none for ``f @ L``, and a wrong one for ``f * 2``.
    """
    original = Functional.grad_lipschitz

    def constant(f: Functional) -> float:
        """The Lipschitz constant of the gradient, in ODL's norm. It is NaN if none is known."""
        caller = sys._getframe(1)
        is_odl = caller.f_globals.get("__name__", "").startswith("odl.")
        if (is_odl and caller.f_code.co_name == "__init__") or not _holds_ours(f):
            return original.fget(f)
        return (
            vars(f)["_given_lipschitz"] if "_given_lipschitz" in vars(f) else gradient_lipschitz(f)
        )

    def set_constant(f: Functional, value: float) -> None:
        original.fset(f, value)
        f._given_lipschitz = float(value)

    Functional.grad_lipschitz = property(constant, set_constant)


def _give_our_sums_a_proximal() -> None:
    """Reason: in ODL, ``f + g`` and ``f @ L`` have no proximal. An inner iteration finds it."""

    def proximal(f: Functional) -> Callable[[float], Operator]:
        return Expression(f).proximal if _holds_ours(f) else Functional.proximal.fget(f)

    FunctionalSum.proximal = property(proximal)
    FunctionalComp.proximal = property(proximal)


def _let_python_s_sum_keep_our_operators_linear() -> None:
    """Reason: ``sum()`` begins with ``0 + op``, which in ODL is affine and so has no transpose."""
    original = odl.Operator.__radd__

    @wraps(original)
    def added(op: Operator, other: Any) -> Operator:
        is_zero = isinstance(other, Real) and other == 0
        return op if is_zero and _holds_ours(op) else original(op, other)

    odl.Operator.__radd__ = added


def grad(self: Functional, x: ArrayLike) -> Image:
    """Give the plain partial derivatives, without the cell volumes that ``.gradient`` divides by.

    Parameters
    ----------
    x : array-like
        The point.

    Returns
    -------
    numpy.ndarray
        The derivative with respect to each entry of x.
    """
    return natural(self.domain, evaluate(self, array_in(self.domain, x, "x"))[1])


def _holds_ours(op: object) -> bool:
    """Whether an expression contains an operator or a functional of this package.

    Each node keeps its answer, so that a call of a long sum does not search it again at every level.
    """
    if isinstance(op, list | tuple):
        return any(map(_holds_ours, op))
    if isinstance(op, ArrayOperator | ArrayFunctional):
        return True
    if not isinstance(op, odl.Operator) or type(op).__module__.partition(".")[0] != "odl":
        return False
    if "_holds_ours" not in vars(op):
        op._holds_ours = _holds_ours([getattr(op, name, None) for name in _PARTS])
    return op._holds_ours
