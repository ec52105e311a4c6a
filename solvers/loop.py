"""The one iteration loop. It owns the history, stopping, callbacks, progress and Ctrl-C."""

from __future__ import annotations

import importlib.util
import math
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from odlrecon.operators.support.arrays import array_in
from odlrecon.operators.support.compiled import reducing_kernel
from odlrecon.operators.support.errors import InputError, warn
from odlrecon.operators.support.types import Array, Space
from odlrecon.operators.support.validation import positive, require_memory, whole
from odlrecon.solvers.result import Interrupted, Result

Record = Callable[[Array, float], None]
"""Takes each new iterate, which must not change afterwards, and its objective value."""

Algorithm = Callable[[Array, Record], str]
"""Iterates from a start until ``record`` stops it, or returns its own reason for stopping."""

_PATIENCE = 5  # iterations in a row under tol, since one short step proves nothing
_WORKING_IMAGES = 8


class _Stop(Exception):
    """Unwinds an algorithm, even from inside SciPy."""


def start_image(space: Space, x0: Any) -> Array:
    """A copy of ``x0``, or zeros."""
    require_memory(
        _WORKING_IMAGES * space.size * space.itemsize,
        f"Iterating on an image of shape {space.shape}",
        "Use a coarser grid or fewer slices.",
    )
    return np.zeros(space.shape, space.dtype) if x0 is None else array_in(space, x0, "x0").copy()


def iterate(
    algorithm: Algorithm,
    space: Space,
    start: Array,
    *,
    parameters: dict[str, Any],
    n_iter: int,
    tol: float,
    callback: Callable[[Any], object] | None,
    progress: bool | str,
) -> Result:
    """Run an algorithm to its end. ``parameters`` names the solver, and it may add to them."""
    n_iter, tol = whole(n_iter, "n_iter"), positive(tol, "tol", or_zero=True)
    if callback is not None and not callable(callback):
        raise InputError("callback must be a function of the iterate, or an ODL callback.")
    bar = _progress_bar(progress, parameters["solver"], n_iter)
    rows: list[tuple[float, float, float]] = []
    latest, began = start, time.perf_counter()

    def record(x: Array, value: float) -> None:
        nonlocal latest
        change = _relative_change(x.ravel(), latest.ravel())
        require_finite(change + value, f"Iteration {len(rows) + 1} of {parameters['solver']}")
        latest = x
        rows.append((value, change, time.perf_counter() - began))
        if bar is not None:
            bar.set_postfix_str(f"change {change:.1e}", refresh=False)
            bar.update()
        if callback is not None:
            try:
                callback(space.element(x.astype(space.dtype)))
            except StopIteration:
                raise _Stop("callback") from None
        if len(rows) >= _PATIENCE and all(row[1] < tol for row in rows[-_PATIENCE:]):
            raise _Stop("converged")
        if len(rows) >= n_iter:
            raise _Stop("iteration limit")

    def result(reason: str) -> Result:
        columns = np.array(rows).reshape(-1, 3).T
        return Result(
            image=latest.astype(space.dtype),
            space=space,
            history=dict(zip(("objective", "change", "time"), columns, strict=True)),
            n_iter=len(rows),
            stop_reason=reason,
            parameters={**parameters, "n_iter": n_iter, "tol": tol},
        )

    try:
        with np.errstate(over="ignore", invalid="ignore"):  # record() reports these, and better
            reason = algorithm(start, record)
    except _Stop as stop:
        reason = stop.args[0]
    except KeyboardInterrupt:
        raise Interrupted(result("interrupted")) from None
    finally:
        if bar is not None:
            bar.close()
    if np.array_equal(latest, start):
        warn(
            f"{parameters['solver']} returns its start unchanged ({reason}). Unless that is the "
            "solution, check the sign and scale of the data, the bounds and the gradient."
        )
    return result(reason)


def require_finite(value: float, where: str) -> None:
    if not math.isfinite(value):
        raise FloatingPointError(
            f"{where} is not finite (NaN or infinite). Check the objective and its gradient, "
            "and give a start and bounds where it is defined."
        )


@reducing_kernel
def _relative_change(new: Array, old: Array) -> float:
    moved = size = old_size = 0.0
    for i in range(len(new)):
        a, b = np.float64(new[i]), np.float64(old[i])
        moved, size, old_size = moved + (a - b) ** 2, size + a * a, old_size + b * b
    return 0.0 if moved == 0 else np.sqrt(moved / max(size, old_size))


def _progress_bar(progress: bool | str, name: str, total: int) -> Any:
    if progress not in ("auto", True, False, None):
        raise InputError(f'progress must be "auto", True or False, not {progress!r}.')
    notebook = "ipykernel" in sys.modules
    watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if progress == "auto" else progress):
        return None
    if notebook and importlib.util.find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    return tqdm(desc=name, total=total, leave=False, delay=1 if progress == "auto" else 0)
