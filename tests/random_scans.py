"""Seeded scans of random objects, as a laboratory hands them over. They do not use the library."""

from typing import NamedTuple

import numpy as np


class RandomScan(NamedTuple):
    data: np.ndarray  # (view, column[, row])
    order: tuple  # in which those axes are stored
    angles: np.ndarray
    axis: float
    is_truncated: bool


def ellipse(angles, u, centre, half_axes, turn):
    squared = (half_axes[0] * np.cos(angles - turn)) ** 2 + (
        half_axes[1] * np.sin(angles - turn)
    ) ** 2
    s = u - centre[0] * np.cos(angles) - centre[1] * np.sin(angles)
    return 2 * np.prod(half_axes) * np.sqrt(np.maximum(squared - s**2, 0)) / squared


def random_scan(seed):
    rng = np.random.default_rng(seed)
    views, columns = round(20 * 36 ** rng.random()), int(rng.integers(64, 320))
    angles = np.linspace(0, rng.choice([np.pi, 2 * np.pi]), views, endpoint=rng.random() < 0.3)
    axis = (columns - 1) / 2 + columns * rng.uniform(-0.1, 0.1)
    reach = min(axis, columns - 1 - axis)
    is_truncated = rng.random() < 0.25
    size = reach * (rng.uniform(1.3, 2) if is_truncated else rng.uniform(0.45, 0.85))
    u = (np.arange(columns)[:, None] + [-0.25, 0.25]).ravel() - axis
    heights = np.linspace(-1, 1, rng.integers(2, 12)) if rng.random() < 0.3 else [0]

    def shape(middle, half_axes):
        centre = rng.uniform(-middle, middle, 2)
        return ellipse(angles[:, None], u, centre, half_axes, rng.uniform(0, np.pi))

    body = shape(0.1 * size, size * np.array([1, rng.uniform(0.6, 1)]))
    y = np.repeat(body[..., None], len(heights), 2)
    for _ in range(rng.integers(2, 8)):
        insert = rng.uniform(-0.6, 1.5) * shape(0.4 * size, size * rng.uniform(0.04, 0.2, 2))
        y += insert[..., None] * np.exp(-((heights - rng.uniform(-1, 1, 1)) ** 2))
    y = y.reshape(views, columns, 2, -1).mean(axis=2)
    y *= rng.uniform(0.5, 3) / y.max()
    y += rng.normal(0, y.max() * 10 ** rng.uniform(-3.3, -1.7), y.shape)
    y += rng.choice([0, 0, rng.uniform(-0.02, 0.1)]) * y.max()
    y = y[..., 0] if len(heights) == 1 else y
    return RandomScan(
        y, tuple(rng.permutation(y.ndim)), angles + rng.uniform(0, 6), axis, is_truncated
    )
