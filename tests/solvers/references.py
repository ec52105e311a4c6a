"""What the subset solvers are measured by: SciPy's minimiser, and a count of the projections."""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import numpy as np
import scipy.optimize

import odlrecon as orc
from odlrecon.operators.algebra.expressions import evaluate


def scipy_minimiser(f, x, n_rounds=4):
    """The minimiser over positive images, by L-BFGS-B. Each round divides the image by its root."""

    def scaled(z, unit):
        value, gradient = evaluate(f, z.reshape(x.shape) * unit)
        return value, (gradient * unit).ravel()

    for _ in range(n_rounds):
        unit = np.sqrt(x + 1e-3 * x.mean())
        bounds = scipy.optimize.Bounds((1e-8 * x.mean() / unit).ravel(), np.inf)
        options = {"maxiter": 60, "ftol": 0, "gtol": 0}
        found = scipy.optimize.minimize(
            scaled,
            (x / unit).ravel(),
            (unit,),
            "L-BFGS-B",
            jac=True,
            bounds=bounds,
            options=options,
        )
        x = found.x.reshape(x.shape) * unit
    return x


class Passes:
    """Call it for the passes so far."""

    def __init__(self):
        self.count, self.is_counting = 0.0, True

    def __call__(self):
        return self.count

    @contextmanager
    def paused(self):
        before, self.is_counting = self.is_counting, False
        yield
        self.is_counting = before


@contextmanager
def counting_passes(A):
    """Count the work of all projectors. A pass projects and back-projects as many views as A has."""
    passes = Passes()

    def counted(method):
        def call(self, x):
            passes.count += passes.is_counting * self.range.shape[0] / A.range.shape[0] / 2
            with passes.paused():  # a projector may call another
                return method(self, x)

        return call

    with ExitStack() as stack:
        for kind in (orc.Projector, orc.SPECTProjector):
            for name in ("_apply", "_apply_transpose"):
                stack.enter_context(patch.object(kind, name, counted(getattr(kind, name))))
        yield passes
