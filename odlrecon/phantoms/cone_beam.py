"""Phantoms for cone-beam CT, in mm and 1/mm, with water at 0.02. Both extend without end along z."""

from __future__ import annotations

from odlrecon.phantoms.shapes import Phantom, box, cylinder, disc, ellipse, on_circle

WATER = 0.02


def thorax() -> Phantom:
    """A chest of 360 × 250 mm with lungs, a heart with contrast, an aorta, a spine and ribs."""
    hu = ellipse((180, 125), value=1000)
    for side in (-1, 1):
        hu += ellipse((52, 78, 160), value=-750, center=(side * 98, 0, 20), rotation=side * 0.1)
        for degrees in (-50, -20, 10, 40):
            x, y = on_circle(1, degrees)
            for z in (-27, 0, 27):
                hu += ellipse(
                    (5, 9, 8),
                    value=600,
                    center=(side * 166 * x, 111 * y, z + degrees / 9),
                    rotation=side * degrees / 50,
                )
    hu += ellipse((40, 37, 70), value=50, center=(2, 66))
    hu += ellipse((29, 27, 50), value=250, center=(3, 66))
    hu += disc(12, value=300, center=(24, -54)) + box((14, 5), value=500, center=(0, 112))
    hu += disc(19, value=100, center=(0, -88))
    for z in (-28, 0, 28):
        hu += cylinder((19, 19, 11), value=500, center=(0, -88, z))
    return WATER / 1000 * hu


def performance() -> Phantom:
    """Like a CT performance phantom: water in an acrylic wall 215 mm across, with an insert.

    The insert holds bars of 3 to 1.2 mm, and there is a wire in the water. The regions are the
    seven uniform places of Cho and Fessler's Table III: "insert centre", "insert right", "insert
    left", "wall left", "wall right", "wall top" and "wall bottom".
    """
    hu = disc(107.5, value=1120) + disc(90, value=-120) + box((62, 32), value=120)
    for x, width in zip((-36, -8, 15, 34), (3, 2.3, 1.6, 1.2), strict=True):
        for bar in range(-2, 2):
            hu += box((width / 2, 5), value=-1120, center=(x + 2 * width * bar + width, 22))
    hu += disc(0.4, value=20_000, center=(30, -58))
    places: dict[str, tuple[float, float]] = {
        "insert centre": (0, 0),
        "insert right": (45, -5),
        "insert left": (-45, -5),
    }
    places |= {
        f"wall {side}": on_circle(99, at)
        for side, at in [("left", 180), ("right", 0), ("top", 90), ("bottom", 270)]
    }
    return WATER / 1000 * hu + Phantom(
        regions={name: disc(6, center=c) for name, c in places.items()}
    )
