"""Phantoms for cone-beam CT, in mm and 1/mm, with water at 0.02. Both extend without end along z."""

from __future__ import annotations

from odlrecon.phantoms.shapes import Phantom, box, cylinder, disc, ellipse, on_circle

WATER = 0.02


def thorax() -> Phantom:
    """A chest of 360 × 250 mm, for cone-beam CT.

    It has lungs, a heart with contrast agent, an aorta, a spine and ribs. The body has no end along
    z.

    Returns
    -------
    Phantom
        The attenuation in 1/mm, with water at 0.02. Lengths are in mm.

    Examples
    --------
    >>> image = orc.phantoms.thorax().image(orc.image_space((100, 70), 4))
    >>> round(float(orc.to_hu(image, 0.02)[25, 35]))  # in a lung
    -750
    """
    hu = ellipse((180, 125), value=1000)
    for side in (-1, 1):
        # A lung.
        hu += ellipse((52, 78, 160), value=-750, center=(side * 98, 0, 20), rotation=side * 0.1)
        for degrees in (-50, -20, 10, 40):
            x, y = on_circle(1, degrees)
            for z in (-27, 0, 27):  # ribs
                hu += ellipse(
                    (5, 9, 8),
                    value=600,
                    center=(side * 166 * x, 111 * y, z + degrees / 9),
                    rotation=side * degrees / 50,
                )
    hu += ellipse((40, 37, 70), value=50, center=(2, 66))  # heart
    hu += ellipse((29, 27, 50), value=250, center=(3, 66))  # blood with contrast agent
    hu += disc(12, value=300, center=(24, -54))  # aorta
    hu += box((14, 5), value=500, center=(0, 112))  # sternum
    hu += disc(19, value=100, center=(0, -88))  # spine
    for z in (-28, 0, 28):
        hu += cylinder((19, 19, 11), value=500, center=(0, -88, z))  # vertebra
    return WATER / 1000 * hu


def performance() -> Phantom:
    """A phantom like a CT performance phantom: water in an acrylic wall, 215 mm across.

    An insert holds bars that are 3 to 1.2 mm wide, and there is a wire in the water. The phantom
    has no end along z.

    The regions are the seven uniform places of Table III in Cho and Fessler (2015): "insert
    centre", "insert right", "insert left", "wall left", "wall right", "wall top" and "wall bottom".

    Returns
    -------
    Phantom
        The attenuation in 1/mm, with water at 0.02. Lengths are in mm.

    Examples
    --------
    >>> phantom = orc.phantoms.performance()
    >>> space = orc.image_space((110, 110), 2)
    >>> wall = phantom.image(space)[phantom.rois(space)["wall top"]]
    >>> round(float(orc.to_hu(wall, 0.02).mean()))
    120
    """
    hu = disc(107.5, value=1120)  # wall
    hu += disc(90, value=-120)  # water
    hu += box((62, 32), value=120)  # insert
    for x, width in zip((-36, -8, 15, 34), (3, 2.3, 1.6, 1.2), strict=True):
        for bar in range(-2, 2):
            hu += box((width / 2, 5), value=-1120, center=(x + 2 * width * bar + width, 22))
    hu += disc(0.4, value=20_000, center=(30, -58))  # wire
    places: dict[str, tuple[float, float]] = {
        "insert centre": (0, 0),
        "insert right": (45, -5),
        "insert left": (-45, -5),
        "wall left": on_circle(99, 180),
        "wall right": on_circle(99, 0),
        "wall top": on_circle(99, 90),
        "wall bottom": on_circle(99, 270),
    }
    regions = {name: disc(6, center=centre) for name, centre in places.items()}
    return WATER / 1000 * hu + Phantom(regions=regions)
