"""Sliders for the arguments of a function."""

from __future__ import annotations

import inspect
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from odlrecon.display.show import show
from odlrecon.display.viewer import Viewer
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.validation import finite, positive

_STEPS = 20  # of an even slider
_STEPS_PER_DECADE = 4
_LONGEST_LABEL = 30
_MOST_WHOLE = 2000  # positions of a slider for whole numbers
_WIDE = 30  # the ratio of a range's ends from which its steps are factors


def explore(function: Callable[..., object], /, **ranges: Iterable[Any]) -> Viewer:
    """Show a function's picture in a notebook, with a slider for each of some arguments.

    Each picture is made once, and then kept. Where no kernel runs, the last picture stays in the
    notebook. A script shows the first one. The sliders need the extra "notebook".

    Parameters
    ----------
    function : callable
        It takes the arguments by their names. It returns an image or a result, a tuple of them, or
        a dict of them by their titles. Or it draws a figure itself, with `show` or Matplotlib,
        which also lets it fix the grey window. What it prints or warns of appears with the picture.
    **ranges
        The values of each argument. ``(low, high)`` gives every whole number if both are whole and at
        most 2000 apart. Otherwise it gives 20 even steps, or steps by factors if ``high`` is 30 times
        a positive ``low`` or more. ``(low, high, step)`` gives even steps, and a list gives its own
        entries. A slider starts at the argument's default if that is in range, or else in the middle.

    Returns
    -------
    Viewer
        Its ``controls`` are the sliders by their names, and its ``picture`` is the current PNG.

    Examples
    --------
    >>> A = orc.Projector(orc.image_space((32, 32)), orc.parallel_beam(np.arange(9) / 2.9, 48, 1))
    >>> y = orc.simulate.line_integrals(A, orc.phantoms.shepp_logan(30))
    >>> viewer = orc.explore(lambda weight: orc.tv(A, y, weight), weight=(1e-3, 1))
    >>> viewer.picture[1:4]
    b'PNG'
    """
    if not callable(function) or not ranges:
        raise InputError("Give a function and a range, as in explore(function, weight=(0.001, 1)).")
    signature = inspect.signature(function)
    try:
        defaults = signature.bind(**ranges).signature.parameters
    except TypeError as error:
        raise InputError(
            f"The ranges do not fit the function's arguments {signature}: {error}."
        ) from None
    values = {name: _values(name, given) for name, given in ranges.items()}
    start = {
        name: _start(own, getattr(defaults.get(name), "default", None))
        for name, own in values.items()
    }

    labels = {name: _labels(own) for name, own in values.items()}

    def draw(**places: int) -> object:
        made = function(**{name: values[name][place] for name, place in places.items()})
        title = ", ".join(f"{name} = {labels[name][n]}" for name, n in places.items())
        if isinstance(made, Mapping):
            return show(*made.values(), titles=list(made))
        images = made if isinstance(made, tuple | list) else [made]
        images = [image for image in images if _is_image(image)]
        if images:
            return show(*images, titles=[title, *[""] * (len(images) - 1)])
        return made

    def sliders(widgets: ModuleType) -> dict[str, Any]:
        return {
            name: widgets.SelectionSlider(
                options=own,
                index=start[name],
                description=name,
                continuous_update=False,
            )
            for name, own in labels.items()
        }

    return Viewer(draw, start, sliders)


def _values(name: str, given: Iterable[Any]) -> list[Any]:
    if isinstance(given, str) or not isinstance(given, Iterable) or not (values := list(given)):
        raise InputError(f"{name} must be (low, high), (low, high, step) or a list, not {given!r}.")
    is_numeric = all(isinstance(v, numbers.Real) and not isinstance(v, bool) for v in values)
    if not (isinstance(given, tuple) and is_numeric and len(values) in (2, 3)):
        return values
    low, high = (finite(value, name) for value in values[:2])
    if low >= high:
        raise InputError(f"The range of {name} must rise, and not be {given!r}.")
    if len(values) == 3:
        count = math.floor((high - low) / positive(values[2], f"The step of {name}") + 1e-9)
        if count == 0:
            raise InputError(
                f"The step of {name} exceeds its range. For three values, give a list."
            )
        steps = low + values[2] * np.arange(count + 1)
    elif 0 < _WIDE * low <= high:
        steps = np.geomspace(low, high, round(_STEPS_PER_DECADE * math.log10(high / low)) + 1)
    else:
        steps = np.linspace(low, high, _STEPS + 1)
    if all(isinstance(value, numbers.Integral) for value in values):
        is_short = len(values) == 2 and high - low <= _MOST_WHOLE
        return (
            list(range(int(low), int(high) + 1)) if is_short else sorted({round(s) for s in steps})
        )
    return [float(f"{step:.10g}") for step in steps]


def _start(values: list[Any], default: Any) -> int:
    """The place of the default among the values. A number that lies between them joins them."""
    is_numeric = all(isinstance(value, numbers.Real) for value in [*values, default])
    if is_numeric and values == sorted(values) and values[0] < default < values[-1]:
        values[:] = sorted({*values, default})
    places = [n for n, value in enumerate(values) if np.ndim(value) == 0 and value == default]
    return places[0] if places else (len(values) - 1) // 2


def _is_image(thing: object) -> bool:
    """Not a number beside the image, nor an array of Matplotlib's axes."""
    is_of_objects = isinstance(thing, np.ndarray) and thing.dtype == object
    return bool(getattr(thing, "shape", ())) and not is_of_objects


def _labels(values: list[Any]) -> list[str]:
    """Short texts that tell the values apart. What has no short name gets its place in the list."""
    for digits in range(3, 16):
        labels = [
            f"{value:.{digits}g}"
            if isinstance(value, float)
            else getattr(value, "__name__", str(value))
            for value in values
        ]
        if len(set(labels)) == len(labels) and max(map(len, labels)) <= _LONGEST_LABEL:
            return labels
    return [f"[{place}]" for place in range(len(values))]
