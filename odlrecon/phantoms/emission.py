"""Phantoms for SPECT, in mm. Each is a pair: the activity, and μ in 1/mm at 140 keV."""

from __future__ import annotations

from odlrecon.phantoms.shapes import Phantom, cylinder, ellipse, on_circle

_WATER, _LUNG, _BONE = 0.0154, 0.0045, 0.025
SPHERES = (10, 13, 17, 22, 28, 37)


def torso() -> tuple[Phantom, Phantom]:
    """A chest with lungs, a spine, a liver and a left ventricle, 320 × 220 × 240 mm.

    Soft tissue has an activity of 1. The regions "1" to "5" are uniform discs in the plane z = 0.
    """
    body = cylinder((160, 110, 120))
    lungs = ellipse((45, 65, 70), center=(-80, 5, 35)) + ellipse(
        (35, 60, 70), center=(100, -10, 35)
    )
    spine = cylinder((16, 16, 120), center=(0, -75))
    heart = ellipse((32, 42, 40), center=(20, 35), rotation=-0.6)
    heart += ellipse((20, 30, 28), value=-1, center=(20, 35), rotation=-0.6)
    liver = ellipse((75, 65, 36), center=(-50, 0, -75))
    centres = [(-20, -35), (35, -40), (-45, -80), (50, -80), (-25, 85)]
    regions = {str(n): cylinder((13, 13, 6), center=c) for n, c in enumerate(centres, start=1)}
    activity = body + -0.7 * lungs + -0.5 * spine + 7 * heart + 4 * liver
    attenuation = _WATER * body + (_LUNG - _WATER) * lungs + (_BONE - _WATER) * spine
    return activity + Phantom(regions=regions), attenuation


def nema_iec() -> tuple[Phantom, Phantom]:
    """The NEMA IEC body phantom: six spheres at 8 times the background, around a cold lung insert.

    The body is an elliptic cylinder of the real one's size, 300 × 230 × 180 mm. The spheres lie in
    the plane z = 0. The regions are "10" to "37" by diameter, "background 10" to "background 37"
    (twelve spheres of the same size), and "background", which is the largest of those.
    """
    body, lung = cylinder((150, 115, 90)), cylinder((25, 25, 90))
    activity, regions = body + -1 * lung, {}
    for index, diameter in enumerate(SPHERES):
        radii = [diameter / 2] * 3
        regions[str(diameter)] = sphere = ellipse(radii, center=on_circle(57.2, 60 * index))
        activity += 7 * sphere
        places = [
            (x, y, z)
            for x, y in [(112, 0), (-112, 0), (82, 52), (-82, -52), (82, -52), (-82, 52)]
            for z in (-45, 45)
        ]
        regions[f"background {diameter}"] = sum(
            (ellipse(radii, center=c) for c in places), Phantom()
        )
    regions["background"] = regions["background 37"]
    return activity + Phantom(regions=regions), _WATER * body + (_LUNG - _WATER) * lung
