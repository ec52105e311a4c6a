"""Several unknowns in one problem."""

from __future__ import annotations

import numpy as np
import odl

from odlrecon.operators.algebra.base import LinearArrayOperator
from odlrecon.operators.support.arrays import require_any_space
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import components, layout
from odlrecon.operators.support.types import Array, Operator, Space

_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def unknowns(*spaces: Space) -> tuple[Operator, ...]:
    """Name the unknowns of a problem that has several, such as the images at two energies.

    The solver works on the product of the spaces. Each operator picks one unknown from it, so
    ``f @ u`` is the functional f of the unknown u, and ``A @ u + B @ v`` is a model with two inputs.

    Parameters
    ----------
    *spaces : Space
        The space of each unknown. They may differ in shape, but must be all real or all complex.

    Returns
    -------
    tuple of Operator
        One operator for each unknown. It also picks that unknown from a result: ``u(result)``.

    Examples
    --------
    >>> u, v = orc.unknowns(odl.rn(2), odl.rn(2))
    >>> result = orc.lbfgs(orc.LeastSquares(u + v, [5, 7]) + orc.LeastSquares(u - v, [1, 1]))
    >>> first, second = result.image.round(3).tolist()
    >>> first, second
    ([3.0, 4.0], [2.0, 3.0])
    """
    if not spaces:
        raise InputError("Give the space of each unknown, as in unknowns(space, space).")
    for space in spaces:
        require_any_space(space, "The space of an unknown")
    if len({space.is_complex for space in spaces}) > 1:
        raise InputError(
            "The unknowns must be all real or all complex. Use two real ones for a complex one."
        )
    product = odl.ProductSpace(*spaces)
    return tuple(Component(product, index) for index in range(len(spaces)))


class Component(LinearArrayOperator):
    """Picks one component from an element of a product of spaces."""

    def __init__(self, product: odl.ProductSpace, index: int) -> None:
        super().__init__(product, product.spaces[index])
        self.index = index
        self.symbol = f"P{index}".translate(_SUBSCRIPTS)
        self._shape = layout(product).shape

    def _apply(self, x: Array) -> Array:
        return components(self.domain, x)[self.index].copy()

    def _apply_transpose(self, y: Array) -> Array:
        x = np.zeros(self._shape, y.dtype)
        components(self.domain, x)[self.index][...] = y
        return x
