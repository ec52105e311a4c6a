"""Data steps alternating with descent on a regularizer."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import odl

from odlrecon.operators.algebra.expressions import (
    apply,
    evaluate,
    require_functional,
    require_operator,
)
from odlrecon.operators.support.arrays import norm
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.types import Array
from odlrecon.operators.support.validation import positive, whole
from odlrecon.solvers.bounds import Box
from odlrecon.solvers.loop import Record, iterate, start_image
from odlrecon.solvers.result import Result

# Sidky and Pan's values.
_LARGEST_RATIO = 0.95
_DESCENT_DECAY = 0.95
_RELAXATION_DECAY = 0.995


def pocs(
    data_step: odl.Operator,
    regularizer: Any,
    x0: Any = None,
    *,
    alpha: float = 0.2,
    n_descent: int = 20,
    adaptive: bool = False,
    n_iter: int = 50,
    tol: float = 1e-6,
    bounds: Any = (0, None),
    callback: Callable[[Any], object] | None = None,
    progress: bool | str = "auto",
) -> Result:
    """Alternate a data step with descent on a regularizer (Sidky, Kao and Pan 2006).

    Each iteration applies ``data_step``, clips to the bounds, and measures the distance d moved.
    It then takes ``n_descent`` steps ``x ← x − alpha · d · g / ‖g‖`` down the regularizer's
    gradient g, and clips again. The history's objective is the regularizer's value. The other
    arguments are those of `gp_bb`.

    Parameters
    ----------
    data_step : ODL operator from images to images
        Such as `ARTSweep`, or a power of it.
    regularizer : ODL functional with a gradient
    x0 : array, optional
        The default is the step's own ``start`` if it has one, and otherwise zero.
    adaptive : bool
        Use ASD-POCS (Sidky and Pan 2008, Phys. Med. Biol. 53, 4777). The descent's step is set
        once, and shrinks whenever the descent moves the image further than the data step did. The
        data step is slowly relaxed.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((32, 32)), orc.parallel_beam(np.arange(8) / 2.5, 48, 1))
    >>> y = A(orc.phantoms.disc(9).image(A.domain))
    >>> result = orc.pocs(orc.ARTSweep(A, y), orc.TotalVariation(A.domain))
    >>> round(float(result.image[16, 16]), 1)
    1.0
    """
    require_operator(data_step, "data_step")
    require_functional(regularizer, "regularizer")
    space = regularizer.domain
    if not data_step.domain.shape == data_step.range.shape == space.shape:
        raise InputError(
            f"data_step must map images of shape {space.shape} to the same, as ARTSweep(A, y) "
            f"does. It maps {data_step.domain.shape} to {data_step.range.shape}."
        )
    alpha, n_descent = (
        positive(alpha, "alpha", or_zero=True),
        whole(n_descent, "n_descent", minimum=0),
    )
    box = Box(space, bounds)

    def algorithm(x: Array, record: Record) -> str:
        evaluate(regularizer, x)  # says now if there is no gradient
        length, relaxation = None, 1.0
        while True:
            stepped = apply(data_step, x)
            consistent = box.clip(stepped if relaxation == 1 else x + relaxation * (stepped - x))
            distance = norm(consistent - x)
            if length is None or not adaptive:
                length = alpha * distance
            x = consistent.copy()
            for _ in range(n_descent):
                gradient = evaluate(regularizer, x)[1]
                if (size := norm(gradient)) != 0:
                    gradient *= length / size
                    x -= gradient
            if adaptive:
                relaxation *= _RELAXATION_DECAY
                if norm(x - consistent) > _LARGEST_RATIO * distance:
                    length *= _DESCENT_DECAY
            x = box.clip(x)
            record(x, evaluate(regularizer, x)[0])

    return iterate(
        algorithm,
        space,
        box.clip(start_image(space, _own_start(data_step) if x0 is None else x0)),
        parameters={"solver": "pocs", "alpha": alpha, "n_descent": n_descent, "adaptive": adaptive},
        n_iter=n_iter,
        tol=tol,
        callback=callback,
        progress=progress,
    )


def _own_start(step: odl.Operator) -> Any:
    """A multiplicative step cannot leave zero, so it says where to begin."""
    if isinstance(step, odl.OperatorComp):
        start = _own_start(step.right)
        return _own_start(step.left) if start is None else start
    return getattr(step, "start", None)
