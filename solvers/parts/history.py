"""The history of a solve: one row of numbers for each iteration."""

from __future__ import annotations

import time
from collections.abc import Mapping

import numpy as np

from odlrecon.operators.algebra.expressions import terms_of
from odlrecon.operators.algebra.terms import term_names
from odlrecon.operators.support.errors import InputError
from odlrecon.operators.support.layouts import layout, natural
from odlrecon.operators.support.types import Array, Functional, Metrics, Space


class History:
    """The objective, the change and the time, then the gap, each term and each of the user's metrics."""

    def __init__(self, space: Space, objective: Functional | None, metrics: Metrics | None) -> None:
        names = [] if objective is None else term_names(objective)
        self._space = space
        self._columns: dict[str, list[float]] = {"objective": [], "change": [], "time": []}
        self._terms = [
            f"{name} term" if name in (*self._columns, "gap") else name
            for name in names
            if len(names) > 1
        ]
        self._metrics = _checked(metrics, [*self._columns, "gap", *self._terms])
        self._columns |= {name: [] for name in (*self._terms, *self._metrics)}
        self._began = time.perf_counter()

    def __len__(self) -> int:
        return len(self._columns["objective"])

    def __getitem__(self, name: str) -> list[float]:
        return self._columns[name]

    def add(self, x: Array, value: float, change: float, gap: float | None) -> None:
        row = {
            "objective": float(value),
            "change": change,
            "time": time.perf_counter() - self._began,
        }
        if gap is not None:
            row["gap"] = gap
        if self._terms:
            row |= zip(self._terms, terms_of(value), strict=True)
        for name, metric in self._metrics.items():
            found = metric(natural(self._space, x.astype(layout(self._space).dtype)))
            if np.ndim(found) != 0 or not np.isreal(found) or found is None:
                raise InputError(f"The metric {name!r} must return one real number.")
            row[name] = float(found)
        for name, entry in row.items():
            self._columns.setdefault(name, []).append(entry)

    def arrays(self) -> dict[str, Array]:
        return {name: np.array(column, float) for name, column in self._columns.items()}


def _checked(metrics: Metrics | None, taken: list[str]) -> Metrics:
    if metrics is None:
        return {}
    if not isinstance(metrics, Mapping) or not all(map(callable, metrics.values())):
        raise InputError(
            'metrics must be a dict of functions of the image, like {"largest": np.max}.'
        )
    for name in metrics:
        if name in taken:
            raise InputError(f"The history already has an entry {name!r}. Choose another name.")
    return metrics
